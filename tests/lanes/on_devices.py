"""Run by test_devices.py in fresh processes, since the devices are fixed when JAX starts.

With no arguments: 8 CPU devices. With a port and a process id: one of two processes on loopback.
"""

import sys

import jax

jax.config.update("jax_platforms", "cpu")
if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
else:
    jax.config.update("jax_num_cpu_devices", 8)


def within_the_users_sharding(mesh):
    import jax.numpy as jnp
    import numpy as np

    import jaxvr as vr

    keys, data, each = jax.random.split(jax.random.key(0), 8), jnp.arange(8.0), jax.P("devices")

    def run(key, scale, shift=0.0):
        return vr.estimate(key, lambda u, scale: (scale * u[0] + shift) ** 2, dim=1, n=500, args=(scale,))

    def total(scale, keys, shifts):
        return sum(run(keys[j], scale).mean + run(keys[j], scale, shifts[j]).mean for j in range(len(keys)))

    def on_shards(scale, keys, shifts):
        return jax.lax.psum(total(scale, keys, shifts), "devices")

    sharded = jax.device_put((keys, data), jax.NamedSharding(mesh, each))
    with jax.set_mesh(mesh):
        whole = jax.shard_map(on_shards, in_specs=(jax.P(), each, each), out_specs=jax.P())
        found = jax.jit(jax.value_and_grad(whole))(2.0, *sharded)
    points = np.float64([vr.uniforms(key, dim=1, n=500).ravel() for key in keys])
    shifted = 2 * points + np.arange(8)[:, None]
    wanted = (4 * points**2 + shifted**2).mean(1).sum(), (4 * points**2 + 2 * shifted * points).mean(1).sum()
    np.testing.assert_allclose(found, wanted, rtol=1e-5)
    for placed in (
        sharded,
        jax.device_put((keys, data), jax.NamedSharding(jax.sharding.Mesh(mesh.devices, "devices"), each)),
    ):
        means = jax.vmap(run)(*placed).mean
        np.testing.assert_allclose(means, (np.arange(8)[:, None] ** 2 * points**2).mean(1), rtol=1e-5)
        summed = vr.estimate(keys[0], lambda u, x: (x * u[0]).sum(), dim=1, n=500, args=(placed[1],))
        np.testing.assert_allclose(summed.mean, 28 * points[0].mean(), rtol=1e-5)
    apart = [run(jax.device_put(keys[j], jax.devices()[j]), 1.0) for j in (1, 2)]
    assert [est.mean.device.id for est in apart] == [1, 2]
    np.testing.assert_allclose(vr.merge(apart).mean, (points[1:3] ** 2).mean(), rtol=1e-5)


def main():
    import jax.numpy as jnp
    import numpy as np

    import jaxvr as vr

    key, queue = jax.random.key(0), vr.models.Queue()

    def model(u, theta=1.0):
        return vr.Controlled(jnp.exp(theta * u.sum()), u @ u, 2 / 3)

    def summary(est):
        return est.mean, est.stderr, est.variance_reduction, est.df, est.n, est.interval()[1]

    def uneven(mesh, theta=1.0):
        return summary(vr.estimate(key, model, dim=2, n=1003, sampler=vr.Antithetic(), args=(theta,), mesh=mesh))

    jobs = {"estimate": uneven}
    meshes = [jax.make_mesh((jax.device_count(),), ("devices",))]
    if len(sys.argv) == 1:
        meshes.append(jax.sharding.Mesh(np.reshape(jax.devices(), (2, 4)), ("x", "y")))
        jobs |= {
            "fewer groups than devices": lambda mesh: summary(
                vr.compare(key, jnp.sum, jnp.prod, dim=2, n=40, sampler=vr.Sobol(5), mesh=mesh)
            ),
            "gradient": lambda mesh: jax.grad(lambda t: sum(uneven(mesh, t)[:2]))(1.0),
            "replicate": lambda mesh: summary(vr.replicate(key, queue, 20.0, steps=500, replications=21, mesh=mesh)),
            "tune": lambda mesh: (
                vr.tune(key, lambda u, a: u[0] ** 2 + a * (u[0] - 0.5), 0.0, dim=1, n=101, steps=5, mesh=mesh).params
            ),
            "a quantile of a function of a key": lambda mesh: (
                vr.quantile(key, vr.from_key(jax.random.normal), 0.9, n=2000, mesh=mesh).mean
            ),
            "until": lambda mesh: summary(
                vr.estimate_until(key, jnp.sum, dim=2, max_n=50_001, atol=1e-9, mesh=mesh, progress=True)
            ),
        }
    for j, (name, job) in enumerate(jobs.items()):
        np.testing.assert_allclose(job(meshes[j // 3 % len(meshes)]), job(None), rtol=2e-4, err_msg=name)
    if len(sys.argv) == 1:
        within_the_users_sharding(meshes[0])
    if len(sys.argv) == 1:
        with vr.backend("fused"):
            spread = vr.estimate(key, jnp.sum, dim=2, n=100_001, alpha="crossfit", mesh=meshes[1])
        np.testing.assert_allclose(summary(spread), summary(vr.estimate(key, jnp.sum, dim=2, n=100_001)), rtol=2e-5)
    with jax.set_mesh(meshes[0]):
        inside = uneven(meshes[0])
    np.testing.assert_allclose(inside, uneven(None), rtol=2e-4)
    print(f"{len(jobs)} agree on {jax.device_count()} devices")


main()

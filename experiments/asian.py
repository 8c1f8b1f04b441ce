"""The Asian call, from crude Monte Carlo to the best method."""

from pathlib import Path

import jax

import jaxvr as vr
from jaxvr.models import AsianOption

key = jax.random.key(6)
methods = {
    "crude": (AsianOption(), vr.Independent()),
    "antithetic pairs": (AsianOption(), vr.Antithetic()),
    "geometric control": (AsianOption(control=True), vr.Independent()),
    "Sobol": (AsianOption(), vr.Sobol()),
    "Sobol, PCA": (AsianOption(construction="pca"), vr.Sobol()),
    "Sobol, PCA, control": (AsianOption(construction="pca", control=True), vr.Sobol()),
}
results = {
    name: [vr.estimate(key, model, n=2**power, sampler=sampler) for power in (12, 15, 18, 21)]
    for name, (model, sampler) in methods.items()
}
print("n = 2²¹; reference 13.12199, with gains of 1.50, 204, 250, 30,000 and 140,000")
for name, runs in results.items():
    print(f"{name:20} {runs[-1].mean:.5f} ± {runs[-1].stderr:.5f}   gain {runs[-1].variance_reduction:10,.2f}")

Path("build").mkdir(exist_ok=True)
vr.plot.convergence(results).figure.savefig("build/asian.png", dpi=130)
both = jax.vmap(AsianOption(control=True))(vr.uniforms(key, dim=12, n=2000)[:, 0])
vr.plot.control(both.value, both.controls).figure.savefig("build/asian-control.png", dpi=130)

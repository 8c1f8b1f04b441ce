"""What XLA's CUDA compiler makes of each job for an A100. These are counts, not times: no GPU is needed, or used."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# From NVIDIA's data sheet for the A100 with 80 GB, in the fields of XLA's GpuDeviceInfoProto.
A100 = {
    "core_count": 108, "fpus_per_core": 64, "clock_rate_ghz": 1.41,
    "threads_per_warp": 32, "threads_per_block_limit": 1024, "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16, "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10, "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10, "l2_cache_size": 40 * 2**20,
    "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 2**16 - 1, "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9, "device_memory_size": 79 * 10**9,
}  # fmt: skip


def toolkit():
    """The folder that has nvcc's bin and nvvm, or None."""
    homes = [
        os.environ.get("CUDA_HOME"),
        (nvcc := shutil.which("nvcc")) and Path(nvcc).resolve().parents[1],
        "/usr/local/cuda",
    ]
    return next((Path(home) for home in homes if home and (Path(home) / "nvvm").is_dir()), None)


def missing():
    if not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        return "JAX's CUDA plugin is missing (pip install '.[counts]')"
    return None if toolkit() else "nvcc is missing (set CUDA_HOME to its toolkit)"


def main(*words):
    """XLA reads its flags once, so the counting has a process of its own."""
    if reason := missing():
        print(f"Skipped: {reason}.")
        return
    with tempfile.TemporaryDirectory() as dumps:
        flags = f"--xla_gpu_cuda_data_dir={toolkit()} --xla_gpu_autotune_level=0 --xla_dump_to={dumps}"
        settings = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags, "TF_CPP_MIN_LOG_LEVEL": "3"}
        code = f"from benchmarks import cuda; cuda.report({dumps!r}, {words!r})"
        subprocess.run([sys.executable, "-c", code], env=os.environ | settings, check=True)


def spilled(dumps):
    """The bytes of registers that the kernels in the folder spill, by NVIDIA's assembler."""
    files = list(Path(dumps).rglob("*.ptx"))
    if not files:
        raise SystemExit("XLA left no PTX to look at.")
    command = [toolkit() / "bin" / "ptxas", "-v", "-arch=sm_80", "-o", Path(dumps) / "unused.cubin"]
    reports = [subprocess.run([*command, file], capture_output=True, text=True, check=True).stderr for file in files]
    return sum(map(int, re.findall(r"(\d+) bytes spill stores", "".join(reports))))


def report(dumps, words):
    import jax
    from jax.experimental import topologies

    from benchmarks import device_jobs, hlo

    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }} platform_name: "CUDA"'
    target += " dnn_version_info { major: 9 }"
    device = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1").devices[0]
    key = jax.ShapeDtypeStruct((2,), "uint32", sharding=jax.sharding.SingleDeviceSharding(device))
    print(f"{'':36}{'bytes':>8}{'launches':>10}{'waits':>7}{'generator':>11}{'spills':>8}{'compile s':>11}")
    for title, job in device_jobs.jobs().items():
        for name, run in (("jaxvr", job.ours), ("plain JAX", job.plain)):
            if not all(word in f"{title} {name}" for word in words):
                continue
            for file in Path(dumps).rglob("*.ptx"):
                file.unlink()
            began = time.perf_counter()
            text = jax.jit(run).lower(key).compile().as_text()
            seconds, counts = time.perf_counter() - began, hlo.count(hlo.computations(text))
            # Calls of the cipher ÷ those that jaxvr's points need: above 1, the compiler repeats them.
            repeats = (
                f"{counts['ciphers'] / job.evaluations / job.ciphers:.2f}" if job.ciphers and run is job.ours else "-"
            )
            figures = (
                f"{counts['bytes'] / job.evaluations:8.2f}{counts['launches']:10,}{counts['waits']:7}{repeats:>11}"
            )
            print(
                f"{title if run is job.ours else '':26}{name:10}{figures}{spilled(dumps):8}{seconds:11.0f}", flush=True
            )


if __name__ == "__main__":
    main(*sys.argv[1:])

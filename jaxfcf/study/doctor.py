"""Whether studies and fits on a device give the CPU's answers, and how fast they run there."""

import functools
import platform
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxfcf import __version__
from jaxfcf.arrays import fit
from jaxfcf.core import Sample
from jaxfcf.notices import collected
from jaxfcf.study.designs import PaperDesign
from jaxfcf.study.engine.hardware import Machine, core_count, free_memory
from jaxfcf.study.runner import simulate
from jaxfcf.study.sampling import Sampler

_PACKAGES = ("jax", "libtpu", "numpy", "scipy", "pandas", "equinox", "nvidia-cuda-nvcc")
_DESIGN = PaperDesign(units=50, periods=50)
_COMPARED = 8  # replications
_SECONDS = 1.0  # the shortest run that is timed
# In standard errors: the limits at which a checkpoint from another machine is refused.
_TOLERANCES = {"float64": 1e-5, "float32": 1e-2}

Devices = tuple[jax.Device, ...]


class Line(NamedTuple):
    """A line of the report, and whether it tells of a failure."""

    text: str
    failed: bool = False


class _Ragged(eqx.Module):
    """The design, with up to a quarter of each unit's first dates missing."""

    design: PaperDesign

    def __call__(self, key: PRNGKeyArray) -> tuple[Sample, dict[str, Array]]:
        sample, truths = self.design(key)
        units, periods = sample.y.shape
        late = np.arange(periods)[None] < np.arange(units)[:, None] % (periods // 4)
        y, d = (jnp.where(late, jnp.nan, cells) for cells in (sample.y, sample.d))
        return sample._replace(y=y, d=d), truths


def checkup(device: str | None = None) -> Iterator[Line]:
    """The report of `jaxfcf doctor`, a line at a time. One check's failure stops no other."""
    devices = Machine.of(device, None).devices
    yield from map(Line, _installation(devices))
    checks: dict[str, Callable[[], Line]] = {}
    wide = has_float64(devices[0])
    dtype = "float64" if wide else "float32"
    checks[f"fits and gradients, {dtype}"] = functools.partial(_fits, devices[0], dtype)
    if wide:
        for each in _TOLERANCES:
            checks[f"study, {each}"] = functools.partial(_study, devices, _DESIGN, False, each)
            checks[f"speed, {each}"] = functools.partial(_speed, devices, each)
        ragged = functools.partial(_study, devices, _Ragged(_DESIGN), True, dtype)
        checks["study, augmented on a ragged panel"] = ragged
    else:
        yield Line(
            "This device has no float64. Fits of float32 data can run on it. Studies draw in "
            'float64, so they cannot: pass device="cpu".'
        )
    yield Line(f"\nThe paper's design, {_DESIGN.label}, beside direct fits on the CPU:")
    for name, check in checks.items():
        try:
            text, failed = check()
        except Exception as error:  # the report is most needed when something fails
            text, failed = f"{type(error).__name__}: {error}", True
        yield Line(f"{'FAILED' if failed else 'ok':7}{name}: {text}", failed)


def _installation(devices: Devices) -> Iterator[str]:
    yield f"jaxfcf {__version__}, Python {platform.python_version()}, {platform.platform()}"
    found = {each.name: each.version for each in metadata.distributions()}
    names = sorted(name for name in found if str(name).startswith(_PACKAGES) and name != "jaxfcf")
    yield ", ".join(f"{name} {found[name]}" for name in names)
    yield f"{core_count()} cores; {' '.join(devices[0].client.platform_version.split())}"
    for each in devices:
        yield f"{each}: {each.device_kind}, {free_memory(each) / 2**30:.1f} GiB free"


def has_float64(device: jax.Device) -> bool:
    """Whether the device keeps all 53 bits, which one that emulates float64 does not."""
    last_bits = np.array([1 + 2.0**-52, 2.0**-200])
    try:
        with jax.enable_x64(True):
            return np.array_equal(jax.device_put(last_bits, device) * 2, last_bits * 2)
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False


def _drawn(design: Any, dtype: str) -> list[Sample]:
    sampler, cpu = Sampler(design, 0, None, dtype), Machine.of("cpu", None)
    return [sampler.replay(replication, cpu)[0] for replication in range(_COMPARED)]


def _on_the_cpu(samples: list[Sample], augment: bool) -> np.ndarray:
    """Each sample's overall effect and its standard error."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]), collected():
        estimates = [fit(*sample[:4], augment=augment).ame() for sample in samples]
        return np.array([[each.value, each.se] for each in estimates])


def _compared(found: np.ndarray, wanted: np.ndarray, dtype: str) -> Line:
    distance = np.max(np.abs(found - wanted) / wanted[:, 1:2])
    return Line(f"within {distance:.0e} standard errors", not distance <= _TOLERANCES[dtype])


def _fits(device: jax.Device, dtype: str) -> Line:
    """The effect is linear in y, so its gradient times y gives it again."""

    def effect(*sample: Any) -> tuple[Array, Array]:
        estimate = fit(*sample, augment=False).ame()
        return estimate.value, estimate.se

    samples = _drawn(_DESIGN, dtype)
    stacked = [np.stack(arrays) for arrays in list(zip(*samples, strict=True))[:4]]
    with jax.enable_x64(dtype == "float64"):
        both = jax.jit(jax.vmap(jax.value_and_grad(effect, has_aux=True)))
        (value, se), gradient = jax.device_get(both(*jax.device_put(stacked, device)))
    found = np.column_stack([value, se, np.sum(gradient * stacked[0], axis=(1, 2))])
    return _compared(found, _on_the_cpu(samples, False)[:, [0, 1, 0]], dtype)


def _study(devices: Devices, design: Any, augment: bool, dtype: str) -> Line:
    options: dict[str, Any] = {"estimators": ["augmented"]} if augment else {}
    study = simulate(design, _COMPARED, dtype=dtype, device=devices, progress=False, **options)
    found = study.to_frame().query("target == 'overall'")[["estimate", "std_error"]]
    return _compared(found.to_numpy(), _on_the_cpu(_drawn(design, dtype), augment), dtype)


def _speed(devices: Devices, dtype: str) -> Line:
    """The second of two like runs is timed, since the first may compile an exact program."""

    def seconds(count: int) -> float:
        start = time.perf_counter()
        simulate(_DESIGN, count, dtype=dtype, device=devices, progress=False)
        return time.perf_counter() - start

    count = 256
    while seconds(count) < _SECONDS or (taken := seconds(count)) < _SECONDS:
        count *= 4
    return Line(f"{count / taken:,.0f} replications a second, over {count:,}")

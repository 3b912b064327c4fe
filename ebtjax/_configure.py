"""`configure`: the process-wide JAX settings that suit ebtjax."""

import math
import os
import re
import sys
import warnings
from numbers import Real
from pathlib import Path

import jax
import jaxlib.version

from ._cache import tidy
from ._engine import precision as _precision
from ._errors import InputError, advice, unknown_name
from ._text import spell_out_signs

# Lets XLA compile a whole time loop as one function, without a dispatch for every operation, and
# turns off two LLVM passes that take minutes on a function that large and gain it nothing. These
# are entries in a free-form map, so a jaxlib that does not know them passes over them.
_BACKEND_OPTIONS = (
    f"{_precision.FAST_LOOPS}=1000000000,"
    "xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
)
_own_cache: str | None = None  # the folder that `configure` has chosen, as against JAX's setting


def configure(
    *, precision: str = "float64", cache: bool | str | Path = True, cache_limit: float = 2e9
) -> None:
    """Set JAX up for ebtjax. Call it once, before any other use of JAX.

    It also lets `print` spell out a sign such as ², where it would fail for want of it.

    Args:
        precision: "float64", or "float32" for speed at an error of about 1e-4 or more.
        cache: whether to keep compiled programs between processes, or the folder for them. The
            default is JAX's own setting if it has one, else `ebtjax` in the user's cache folder.
        cache_limit: the most bytes to keep there. A folder of JAX's own setting has no limit.
    """
    if not isinstance(cache_limit, Real) or not float(cache_limit) >= 0:
        raise InputError(advice(f"`cache_limit` is in bytes, such as 2e9, not {cache_limit!r}."))
    if precision not in ("float64", "float32"):
        raise InputError(unknown_name("precision", precision, ("float64", "float32")))
    spell_out_signs(sys.stdout)
    _inline_xla_flags()
    jax.config.update("jax_enable_x64", precision == "float64")
    _precision.single_precision_is_chosen = precision == "float32"
    if _precision.FAST_LOOPS not in os.environ.get("XLA_FLAGS", "") and _has_started():
        warnings.warn(
            "JAX has already started, so configure() is too late to set up its compiler, and runs "
            "and gradients will take several times as long. Call it before the first JAX array is "
            "made; in a notebook, restart the kernel.",
            stacklevel=2,
        )
    _add_backend_options()
    # An unknown flag aborts, so these are set only where they are known. The older emitters compile
    # a fifth faster, and wide vectors run a quarter faster on a processor that has them.
    if jaxlib.version.__version__.startswith("0.10.2"):
        _add_xla_flag("xla_cpu_use_fusion_emitters", "false")
    if jaxlib.version.__version__.startswith(("0.10.2", "0.12.")):
        _add_xla_flag("xla_cpu_prefer_vector_width", "512")
    if cache is not False:
        _use_cache(None if cache is True else Path(cache).expanduser(), float(cache_limit))


def _has_started() -> bool:
    """XLA reads its flags once, as it starts. JAX has no public way to ask without starting it."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return getattr(bridge, "backends_are_initialized", bool)()


def _inline_xla_flags() -> None:
    """XLA takes a value without a leading dash for a file's name, to which no flag can be added."""
    given = os.environ.get("XLA_FLAGS", "").strip()
    if not given or given.startswith("-"):
        return
    try:
        flags = " ".join(Path(given).read_text(encoding="utf-8-sig").splitlines()).strip()
    except (OSError, ValueError):
        flags = given
    if flags and not flags.startswith("-"):
        raise InputError(
            f"The environment variable XLA_FLAGS is {given!r}, which is neither flags that begin "
            "with -- nor a file of them that can be read. Correct or unset it."
        )
    os.environ["XLA_FLAGS"] = flags


def _add_backend_options() -> None:
    """They are one flag, which the user may have set for other options."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _precision.FAST_LOOPS not in flags:
        begin = r"--xla_backend_extra_options=['\"]?"
        os.environ["XLA_FLAGS"] = re.sub(begin, rf"\g<0>{_BACKEND_OPTIONS},", flags)
    _add_xla_flag("xla_backend_extra_options", _BACKEND_OPTIONS)


def _add_xla_flag(name: str, value: str) -> None:
    """The user's own value wins."""
    flags = os.environ.get("XLA_FLAGS", "")
    if name not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --{name}={value}".strip()


def _use_cache(folder: Path | None, limit: float) -> None:
    global _own_cache
    in_use = getattr(jax.config, "jax_compilation_cache_dir", None)
    if folder is None and in_use:
        return tidy(Path(in_use), limit if in_use == _own_cache else math.inf)
    if folder is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ebtjax"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # without a writable home, runs only compile each time
    tidy(folder, limit)
    _own_cache = str(folder)
    jax.config.update("jax_compilation_cache_dir", _own_cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def core_count() -> int:
    """The cores that this process may use, which under a job scheduler are not all there are."""
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1

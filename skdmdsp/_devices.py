"""Arrays of PyTorch and CuPy, which may be on a GPU, beside those of NumPy.

Only what is as large as a snapshot lives on a *device*: the record, the modes and the
snapshots made of them. All else is on the *host*. Each function here takes either kind.
"""

from typing import Any

import numpy as np

from ._runtime import import_extra, is_instance

#: An array of NumPy, or one on a device.
AnyArray = Any

#: The libraries that are served. They can all write into an array, as the passes do.
_CLASSES = {
    "torch": "Tensor",
    "cupy": "ndarray",
    "array_api_strict._array_object": "Array",
}
#: The kinds of numbers, each with the NumPy type that stands for it.
_KINDS = {"bool": bool, "integral": int, "complex floating": complex}


def is_on_device(array: object) -> bool:
    """Tell whether an array is of PyTorch or CuPy, even if its device is the CPU."""
    return not isinstance(array, np.ndarray) and any(
        is_instance(array, *known) for known in _CLASSES.items()
    )


def namespace(array: AnyArray) -> Any:
    """Return the functions of the array API standard that work on an array."""
    return _compat().array_namespace(array) if is_on_device(array) else np


def place_of(array: AnyArray) -> str:
    """Name the library and the device of an array."""
    if not is_on_device(array):
        return "NumPy"
    module = next(name for name in _CLASSES if is_instance(array, name, _CLASSES[name]))
    return f"{module.partition('.')[0]} on {array.device}"


def dtype_of(array: AnyArray) -> np.dtype:
    """Return a NumPy type of the same kind as an array's, and double on a device."""
    if not is_on_device(array):
        return np.dtype(array.dtype)
    xp = namespace(array)
    found = (own for kind, own in _KINDS.items() if xp.isdtype(array.dtype, kind))
    return np.dtype(next(found, float))


def to_host(array: Any) -> Any:
    """Return a NumPy copy of an array on a device, and anything else as it is."""
    if not is_on_device(array):
        return array
    if is_instance(array, "torch", "Tensor"):
        # NumPy has no bfloat16.
        is_narrow = array.is_floating_point() and array.itemsize < 4
        return (array.float() if is_narrow else array).numpy(force=True).copy()
    if is_instance(array, "cupy", "ndarray"):
        return array.get()
    return np.from_dlpack(array).copy()


def beside(array: AnyArray, other: AnyArray) -> AnyArray:
    """Return an array of the host on the device of `other`, if that has one."""
    if is_on_device(array) or not is_on_device(other):
        return array
    # PyTorch takes neither negative strides nor memory that it may not write.
    return namespace(other).asarray(np.array(array, order="C"), device=other.device)


def new_zeros(shape: tuple[int, ...], dtype: Any, other: AnyArray) -> AnyArray:
    """Return zeros of a NumPy type, beside `other`."""
    if not is_on_device(other):
        return np.zeros(shape, dtype)
    xp = namespace(other)
    return xp.zeros(shape, dtype=getattr(xp, np.dtype(dtype).name), device=other.device)


def product(left: AnyArray, right: AnyArray) -> AnyArray:
    """Return `left` @ `right`, on the device of either. One of them may be complex."""
    # The functions of the standard promote types, which PyTorch's operator does not.
    left = beside(left, right)
    return namespace(left).matmul(left, beside(right, left))


def adjoint(matrix: AnyArray) -> AnyArray:
    """Return the conjugate transpose, without a copy of a real matrix."""
    is_complex = dtype_of(matrix).kind == "c"
    return (namespace(matrix).conj(matrix) if is_complex else matrix).T


def take_rows(array: AnyArray, rows: AnyArray | slice) -> AnyArray:
    """Return the rows of a slice, or those at some positions."""
    if isinstance(rows, slice) or not is_on_device(array):
        return array[rows, ...]
    return namespace(array).take(array, beside(rows, array), axis=0)


def _compat() -> Any:
    return import_extra("array_api_compat", "array-api")

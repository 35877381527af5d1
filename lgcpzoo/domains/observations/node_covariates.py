"""The covariates at an observation's nodes, as a model's function reads them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lgcpzoo.errors import InputError, one_of


class _Codes(np.ndarray):
    """A factor's integer codes, which may be compared with the names of its levels too.

    Plain integers would differ from any name, and leave a term out of the model without a word.
    """

    name: str
    levels: Sequence[str]

    def __array_finalize__(self, source: Any) -> None:
        self.name, self.levels = getattr(source, "name", ""), getattr(source, "levels", ())

    def _coded(self, value: Any) -> Any:
        """The codes of one or more levels' names. Anything else stays as it is."""
        if isinstance(value, _Codes):
            return np.asarray(value)
        is_plain = isinstance(value, str | list | tuple | np.ndarray)
        if not is_plain or np.asarray(value).dtype.kind != "U":
            return value
        names = (one_of(f"A level of {self.name!r}", str(v), self.levels) for v in np.ravel(value))
        return np.reshape([self.levels.index(name) for name in names], np.shape(value))

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(self._coded, options["out"]))
        return getattr(ufunc, method)(*map(self._coded, inputs), **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.isin:
            return np.isin(*map(self._coded, args), **options)
        return super().__array_function__(function, types, args, options)


class Covariates(dict[str, np.ndarray]):
    """The covariates at the nodes, with a clear error for a name that is not among them."""

    def __init__(self, values: Mapping[str, np.ndarray], levels: Mapping[str, Any]) -> None:
        super().__init__(values)
        self._levels = levels

    def __getitem__(self, name: str) -> np.ndarray:
        values = super().__getitem__(name)
        if name not in self._levels:
            return values
        codes = values.view(_Codes)
        codes.name, codes.levels = name, tuple(self._levels[name])
        return codes

    def __missing__(self, name: str) -> np.ndarray:
        raise InputError(f"There is no covariate {name!r}; there are: {', '.join(self) or 'none'}.")

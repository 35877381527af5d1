"""The zoo. Each function returns a `Model`, which `lz.fit` and NumPyro's own engines take."""

import lazy_loader as _lazy_loader

# __init__.pyi lists the public names. Each is imported when it is first used.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

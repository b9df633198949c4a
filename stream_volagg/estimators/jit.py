"""How the estimators are compiled."""

from ..compiled import kernel as _kernel

# Nothing here allocates, so reference counting is left out: it is quicker, also to compile.
kernel = _kernel(_nrt=False)
# For kernels that only other kernels call: a wrapper for Python takes as long to compile as they.
inner = _kernel(_nrt=False, no_cpython_wrapper=True)

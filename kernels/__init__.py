"""The kernels behind one small interface: a PyTorch reference, C++, Triton and CUDA. Internal."""

if __name__ == "kernels":
    # In a checkout this folder hides Hugging Face's package of the same name, which transformers imports.
    import importlib.machinery
    import importlib.util
    import os
    import sys

    _root = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
    _elsewhere = [folder for folder in sys.path if os.path.realpath(folder) != _root]
    if (_spec := importlib.machinery.PathFinder.find_spec(__name__, _elsewhere)) and _spec.loader:
        sys.modules[__name__] = importlib.util.module_from_spec(_spec)
        _spec.loader.exec_module(sys.modules[__name__])

"""Make `evidencecv.models` importable from a checkout, where the package lives in the top-level models/ folder.

A wheel installs that folder as evidencecv/models/, which Python prefers to this file.
"""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from models import dipper, sonar

    __all__ = ["dipper", "sonar"]
else:
    _spec = spec_from_file_location(__name__, Path(__file__).resolve().parents[1] / "models" / "__init__.py")
    sys.modules[__name__] = module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[__name__])

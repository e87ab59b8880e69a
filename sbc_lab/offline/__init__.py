"""The part of ARTIQ's host API that sbc-lab uses, for machines without ARTIQ.

It runs experiments on the virtual lab and nothing else: there is no compiler and no real driver.
"""

import importlib.util
import sys
from types import ModuleType


def has_artiq() -> bool:
    """Whether the real ARTIQ is installed."""
    if "artiq" in sys.modules:
        return sys.modules["artiq"].__doc__ != __doc__
    spec = importlib.util.find_spec("artiq")
    # A mere folder named artiq, as many labs have, is a namespace package with no origin.
    return spec is not None and spec.origin is not None


def install() -> None:
    """Make ``import artiq...`` work in this process. Does nothing where it works already."""
    if "artiq" in sys.modules or has_artiq():
        return
    from sbc_lab.offline import ad9910, environment, exceptions, language, managers, urukul

    contents = {
        "artiq": (),
        "artiq.experiment": (language, environment),
        "artiq.language": (language, environment),
        "artiq.language.core": (language,),
        "artiq.language.environment": (environment,),
        "artiq.coredevice": (),
        "artiq.coredevice.ad9910": (ad9910,),
        "artiq.coredevice.urukul": (urukul,),
        "artiq.coredevice.exceptions": (exceptions,),
        "artiq.master": (),
        "artiq.master.worker_db": (managers,),
    }
    for name, sources in contents.items():
        module = sys.modules[name] = ModuleType(name, __doc__)
        vars(module).update({k: getattr(source, k) for source in sources for k in source.__all__})
        vars(module)["__path__"] = []
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(sys.modules[parent], child, module)

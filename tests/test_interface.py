"""The public names and signatures. After adding to them: python -m tests.test_interface"""

import inspect
from pathlib import Path

import stwmpanel as stp

PINNED = Path(__file__).with_name("interface.txt")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    """The package's own public attributes of a class, less those of a public base class."""
    owners = [base for base in cls.__mro__ if base.__module__.startswith("stwmpanel")]
    covered = {a for base in owners[1:] if base.__name__ in stp.__all__ for a in base.__mro__}
    names = {
        name
        for base in owners
        if base not in covered
        for name in (*vars(base), *inspect.get_annotations(base))
    }
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    public = {name: getattr(stp, name) for name in stp.__all__ if name != "datasets"}
    public |= {f"datasets.{name}": getattr(stp.datasets, name) for name in stp.datasets.__all__}
    for name, item in sorted(public.items()):
        if not inspect.isclass(item):
            yield name + signature(item)
            continue
        made_by_users = not (issubclass(item, Exception) or name in RETURNED)
        yield name + (signature(item) if made_by_users else "")
        for member in members(item):
            value = getattr(item, member, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            yield f"{name}.{member}" + (signature(value) if is_method else "")


#: Classes that only the package constructs.
RETURNED = {name for name in stp.__all__ if name.endswith(("Results", "Collection", "Table"))}
RETURNED |= {"Summary", "Recommendation", "SpatialLasso"}


def test_the_interface_is_as_pinned():
    assert list(interface()) == PINNED.read_text("utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", "utf-8")

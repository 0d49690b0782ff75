"""The public interface can only grow. `python -m tests.test_interface` records additions."""

import inspect
import pkgutil
from importlib import import_module
from pathlib import Path

import skcat

RECORD = Path(__file__).with_name("interface.txt")
SUBMODULES = ["datasets", "exceptions", "measures", "model_selection", "plotting", "stats"]


def describe_parameters(path, function):
    """A line for each parameter, with its position if it has one, and its default."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(parameters):
        place = position if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else "keyword"
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{path}({stars or f'{place}: '}{parameter.name}{default})"


def own_members(cls):
    """Public members that skcat defines, leaving out those that scikit-learn generates."""
    for base in cls.__mro__:
        if base.__module__.startswith("skcat"):
            for name, member in vars(base).items():
                is_code = callable(member) or hasattr(member, "__get__")
                if is_code and not name.startswith("_") and not name.endswith("_request"):
                    yield name, inspect.getattr_static(cls, name)


def describe_interface():
    lines = set()
    for module in [skcat, *(import_module(f"skcat.{name}") for name in SUBMODULES)]:
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            lines.add(path)
            if inspect.isfunction(value):
                lines.update(describe_parameters(path, value))
            elif not issubclass(value, Warning):
                if value is not skcat.Results:
                    lines.update(describe_parameters(path, value.__init__))
                for member_name, member in own_members(value):
                    lines.add(f"{path}.{member_name}")
                    member = getattr(member, "__func__", member)
                    if inspect.isfunction(member):
                        lines.update(describe_parameters(f"{path}.{member_name}", member))
    return lines


def recorded():
    return set(RECORD.read_text().splitlines())


def test_nothing_recorded_has_gone():
    assert sorted(recorded() - describe_interface()) == []


def test_nothing_is_public_by_accident():
    assert sorted(describe_interface() - recorded()) == []
    modules = [module.name for module in pkgutil.iter_modules(skcat.__path__)]
    assert [name for name in modules if not name.startswith("_")] == SUBMODULES


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | describe_interface())))

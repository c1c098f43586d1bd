"""Write docs/api.md from the docstrings of the public names."""

import importlib
import inspect
from pathlib import Path

MODULES = ("", ".solvers", ".estimators", ".report", ".survey", ".gnss", ".tables")
HEAD = """# API reference

These names, with the arguments shown, are the public interface, and they keep working from release
to release. Anything else may change. `help()` on a name gives its arguments and an example.
`python docs/make_api.py` writes this page.
"""


def call(name, item):
    """The name with its arguments, unless it is only ever returned or raised."""
    is_result = inspect.isclass(item) and "Attributes\n" in inspect.getdoc(item)
    is_result = is_result and "Parameters\n" not in inspect.getdoc(item)
    if is_result or (inspect.isclass(item) and issubclass(item, BaseException)):
        return name
    signature = inspect.signature(item)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return name + str(signature.replace(parameters=bare, return_annotation=signature.empty))


def entry(name, item):
    summary = " ".join(inspect.getdoc(item).split("\n\n")[0].split()).replace("``", "`")
    return f"- **`{call(name, item)}`**\n  {summary}"


def page():
    parts = [HEAD]
    for suffix in MODULES:
        module = importlib.import_module(f"robustcvx{suffix}")
        items = {name: getattr(module, name) for name in module.__all__}
        # Functions first, then classes in the order of their files, which keeps like with like.
        names = [name for name, item in items.items() if not inspect.ismodule(item)]
        names.sort(key=lambda n: (inspect.isclass(items[n]), items[n].__module__))
        entries = "\n".join(entry(name, items[name]) for name in names)
        parts.append(f"## `{module.__name__}`\n\n{entries}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), "utf-8")

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_a_plain_install_holds_every_folder_of_the_source():
    # The tests run on an editable install, which finds unlisted folders too.
    setup = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    folders = {
        ".".join([package, *module.parent.relative_to(ROOT / source).parts])
        for package, source in setup["package-dir"].items()
        for module in (ROOT / source).rglob("*.py")
    }
    assert set(setup["packages"]) == folders

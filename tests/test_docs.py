"""The documents' examples run, and the package installs as the README says."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sysconfig
import venv

import pytest

import jocfpa
from tests.helpers import ROOT, python

pytest.importorskip("matplotlib")

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jocfpa, jocfpa.problems, jocfpa.plot)
    for name in module.__all__
    if name not in ("problems", "__version__")
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_is_on_the_api_page_and_its_example_runs(name, lenient, pyplot):
    assert f"### {name}\n" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = vars(inspect.getmodule(PUBLIC[name])).copy()
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.failed == 0 < outcome.attempted


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES[1:] if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text(examples(page), encoding="utf-8")
    run = python("example.py", cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert run.returncode == 0, run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_package_runs_the_readmes_example(source, tmp_path):
    def run(*command, cwd=tmp_path):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    copy = tmp_path / "copy"
    shutil.copytree(ROOT / "jocfpa", copy / "jocfpa", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        assert python("-m", "build", "--wheel", copy).returncode == 0
        (package,) = copy.glob("dist/*.whl")
    else:
        run("git", "init", cwd=copy)
        run("git", "add", ".", cwd=copy)
        run("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Copy", cwd=copy)
        package = f"git+{copy.as_uri()}"

    # The new environment borrows this one's dependencies, rather than download JAX again.
    home = tmp_path / "home"
    venv.create(home, symlinks=True)
    python_there = home / "bin" / "python"
    (site,) = home.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(python_there, "-m", "pip", "install", "--no-deps", "--ignore-installed", package)
    assert (site / "jocfpa" / "py.typed").exists()

    assert "median" in run(home / "bin" / "jocfpa", "sphere", "--dim", "2")
    assert run(python_there, "-c", "import jocfpa; print(jocfpa.__file__)").startswith(str(site))
    installed, sources = (
        {path.relative_to(root): path.read_bytes() for path in root.glob("jocfpa/**/*.py")}
        for root in (site, ROOT)
    )
    assert installed == sources
    if source == "wheel":  # the same files need not run twice
        assert "CONVERGED" in run(python_there, "-c", examples(PAGES[0]))

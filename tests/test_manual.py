"""The manual's Python examples run without a warning, and its links lead somewhere."""

import doctest
import importlib
import re
import shutil

import pytest

import api_page
from launching import ROOT, run_program, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [p for p in sorted(ROOT.glob("psimpi/**/*.py")) if ">>> " in p.read_text("utf-8")]
GUIDES = ["function.md", "action.md", "problems.md", "sensors.md", "cluster.md"]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    ranks = 2 if page.name in ("function.md", "cluster.md") else None
    # An old Matplotlib misuses a new pyparsing, which is none of the examples' doing.
    lenient = "import warnings; warnings.filterwarnings('ignore', module='matplotlib|pyparsing')"
    script = "\n".join([lenient, *examples(page)])
    finished = run_python(
        ranks, "-W", "error", "-c", script, cwd=tmp_path, env={"MPLBACKEND": "Agg"}
    )
    assert finished.returncode == 0, finished.stderr
    if page.name.startswith("tutorial"):
        (shown,) = re.findall(r"\]\(figures/(.*?)\)", page.read_text("utf-8"))
        assert (tmp_path / shown).read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.name)
def test_the_examples_in_docstrings_run(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, tried = doctest.testmod(importlib.import_module(name), optionflags=flags, verbose=False)
    assert (failed, tried > 0) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_to_sections_lead_to_headings(page):
    for name, section in re.findall(r"\]\(([\w/-]+\.md)?#([^)]+)\)", page.read_text("utf-8")):
        text = (page.parent / name if name else page).read_text("utf-8").lower()
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert section in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], name


@pytest.mark.parametrize("name", GUIDES)
def test_the_commands_that_open_a_guide_run(name, tmp_path):
    shutil.copy(ROOT / "config.yaml", tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    opening = (ROOT / "docs" / name).read_text("utf-8").partition("\n## ")[0]
    (commands,) = re.findall(r"^```sh\n(.*?)^```", opening, re.MULTILINE | re.DOTALL)
    for command in commands.splitlines():
        ranks, program, rest = re.fullmatch(r"(?:mpiexec -n (\d) )?(\w+) (.*)", command).groups()
        run = {"python": run_python, "psimpi": run_program}[program]
        finished = run(ranks and int(ranks), *rest.split(), cwd=tmp_path)
        assert finished.returncode == 0, finished.stderr
        assert "warning:" not in finished.stderr
    assert list(tmp_path.glob("results/**/result.npy"))


def test_the_api_page_is_current():
    assert api_page.PAGE.read_text("utf-8") == api_page.page(), "run `make docs`"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.slow
def test_the_example_config_runs_with_the_noisy_overrides_in_its_comment(tmp_path):
    config = ROOT / "examples" / "problem.yaml"
    (overrides,) = re.findall(r"^# +(problem\.kind=.*)", config.read_text("utf-8"), re.MULTILINE)
    assert run_python(None, config.with_name("make_vectors.py"), cwd=tmp_path).returncode == 0
    finished = run_program(None, config, *overrides.split(), cwd=tmp_path)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "regularised for the noise 0.01" in finished.stdout

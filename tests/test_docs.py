"""The manual's examples run, and its reference tables are complete."""

import doctest
import inspect
import json
import re
import runpy
import shlex
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import gaiacal
import gaiacal.simulation
from gaiacal import Flag, FocalPlane
from gaiacal.cli.main import app
from helpers import exposure, run
from rig import blind

ROOT = Path(__file__).parents[1]
README, DOCS = ROOT / "README.md", sorted(ROOT.glob("docs/*.md"))
PAGES = {path.stem: path.read_text(encoding="utf-8") for path in DOCS}


def blocks(text):
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, names = np.random.default_rng(0), {}
    for night in ("night1.fits", "night2.fits"):
        grids = np.meshgrid(*[np.arange(30, 280, 30)] * 2)
        exposure(night, *(grid.ravel() + rng.random(81) for grid in grids), np.full(81, 1e5))
    for page in sorted(PAGES, key=lambda page: page != "tutorial"):  # the others use its files
        for language, code in blocks(PAGES[page]):
            if language == "python":
                exec(code, names)
            elif language == "sql":
                with closing(sqlite3.connect("bank.db")) as database:
                    assert database.execute(code).fetchall()
            elif language == "sh":
                for line in code.replace("\\\n", "").splitlines():
                    program, *words = shlex.split(line, comments=True)
                    assert program == "gaiacal", line
                    assert run(*words).status == (3 if "exits with 3" in line else 0), line


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells, names = json.loads((ROOT / "docs" / "dr4.ipynb").read_text())["cells"], {}
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), names)
    stars, truth = names["stars"], names["sky"].sources
    assert ((stars.parallax - truth.parallax).abs() < 5 * stars.parallax_error).all()


def test_the_readme_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    readme = README.read_text(encoding="utf-8")
    for line in re.findall(r"^gaiacal (.*(?:--unit|bank.db).*)", readme, re.MULTILINE):
        assert run(*shlex.split(line)).status == 0
    exec(dict(blocks(readme))["python"], {})
    assert "[60000 rows x 5 columns]" in capsys.readouterr().out


def test_the_example_instrument(tmp_path):
    example = dict(blocks(PAGES["conventions"]))["toml"]
    (tmp_path / "mine.toml").write_text(example, encoding="utf-8")
    instrument = FocalPlane.load(tmp_path / "mine.toml")
    assert [ccd.read_noise for ccd in instrument.ccds] == [9, 5, 5] * 2


def test_the_example_scripts(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["example", str(tmp_path / "bank.db")])
    for script in ("example_build_bank.py", "example_reduce.py"):
        runpy.run_path(str(ROOT / "scripts" / script), run_name="__main__")
    printed = capsys.readouterr().out
    assert "catalog: high RUWE" in printed
    assert float(printed.split()[-1]) == pytest.approx(1, abs=0.05)


def test_the_synthetic_catalog_is_what_its_script_makes():
    made = runpy.run_path(str(ROOT / "catalogs" / "make_synthetic.py"))["synthetic_catalog"]()
    kept = pd.read_csv(ROOT / "catalogs" / "synthetic.csv")
    pd.testing.assert_frame_equal(made, kept, atol=2e-5)


def test_every_public_name_and_flag_is_documented():
    assert [name for name in gaiacal.__all__ if name not in PAGES["api"]] == ["__version__"]
    assert not [f for f in Flag if f"| {f.value} | `{f.name}` |" not in PAGES["conventions"]]


def test_every_column_of_the_bank_is_documented(bank_path):
    with closing(sqlite3.connect(bank_path)) as database:
        query = "select c.name from sqlite_master t, pragma_table_info(t.name) c"
        columns = {re.sub(r"^c\d$", "c0", name) for (name,) in database.execute(query)}
    assert {name.removesuffix("_error") for name in columns} <= set(
        re.findall(r"`(\w+)`", PAGES["bank-format"])
    )


@pytest.mark.parametrize("path", [README, *DOCS], ids=lambda p: p.name)
def test_links_lead_somewhere(path):
    prose = re.sub(r"(?ms)^```.*?^```", "", path.read_text("utf-8"))
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = path.parent / (name or path.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_source_file_in_the_prose_exists():
    folders = ("gaiacal", "scripts", "tests", "catalogs")
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*")]
    named = set(re.findall(r"([\w/]+\.(?:py|sh|toml))\b", "\n".join(PAGES.values())))
    named -= {"bench.toml", *(path.name for path in ROOT.iterdir())}  # an example writes the first
    assert len(named) > 30
    assert not [name for name in named if not any(f.endswith(name.lstrip("/")) for f in files)]


def options_of(command):
    own = {name for each in command.params for name in (*each.opts, *each.secondary_opts)}
    return own.union(*map(options_of, getattr(command, "commands", {}).values()))


def test_every_option_in_the_prose_exists():
    prose = re.sub(r"^```.*?^```", "", "\n".join(PAGES.values()), flags=re.DOTALL | re.MULTILINE)
    named = set(re.findall(r"(?<![\w-])--[a-z][\w-]+", prose))
    of_the_tests = {"--all", "--record-durations"}
    assert named - options_of(typer.main.get_command(app)) == {"--help", *of_the_tests}


def public_callables():
    """Each public class and function, and each public method and property of those classes."""
    for module in (gaiacal, gaiacal.simulation):
        for name in set(module.__all__) - {"__version__"}:
            yield name, (public := getattr(module, name))
            for member, value in vars(public).items() if inspect.isclass(public) else ():
                for wrapped in ("__func__", "fget", "func"):
                    value = getattr(value, wrapped, value)
                if inspect.isfunction(value) and not member.startswith("_"):
                    yield f"{name}.{member}", value


def test_help_explains_every_parameter():
    lacking = {}
    for name, public in public_callables():
        # A named tuple's docstring is by default only its signature.
        words = set(re.findall(r"\w+", (public.__doc__ or "").partition(f"{name}(")[0]))
        plain = inspect.isclass(public) and issubclass(public, (int, Exception))
        parameters = set() if plain else inspect.signature(public).parameters.keys()
        if (missing := parameters - words - {"self", "cls"}) or not words:
            lacking[name] = missing
    assert not lacking


@pytest.mark.parametrize("name", ["TemplateBank", "CalibrationManager", "Monitor", "Template"])
def test_the_examples_in_help(name, simulator, bank, own_bank, monkeypatch):
    monkeypatch.chdir(Path(own_bank).parent)
    blind(simulator.windows(3000, seed=1)).to_parquet("windows.parquet")
    blind(simulator.windows(3000, seed=2, start="2016-01-02")).to_parquet("next-day.parquet")
    public = getattr(gaiacal, name)
    example = doctest.DocTestParser().get_doctest(
        public.__doc__, {name: public, "bank": bank}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed

"""The decisions of the batch scripts, with stand-ins for SLURM. tests/slurm has the real thing."""

import json
import re
import shlex
import subprocess
import sys

import pytest

import launching
from sweep_table import Point, table

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the scripts need Bash 4.2")

JOBS = launching.ROOT / "jobs"
AWKWARD = """it's a "b" $HOME, 5%j; `id` *"""

# Each records its arguments, a call a line and tabs between, and then does this.
STAND_INS = {
    "sbatch": 'printf %s "$PSIMPI_JOBS"',
    "squeue": '[[ $STATE != unknown ]] && echo "${STATE:-RUNNING}"',
    "scontrol": "",
    "module": "",
    "python": "",
    "sleep": "exec /bin/sleep 0.02",
    "mpiexec": '[[ $1 != --version ]] || echo "$VERSION"',
    "srun": """
        for word; do [[ $word != output.directory=* ]] || mkdir -p -- "${word#*=}"; done
        if [[ -n $SIGNAL ]]; then
            trap '((DROPS-- > 0)) || exit "$CODE"' USR1
            kill "-$SIGNAL" "$PPID"
            for _ in {1..500}; do sleep 0.02; done
            exit 0
        fi
        [[ $* != *"$ONLY"* ]] || exit "${CODE:-0}"
    """,
}


class Cluster:
    def __init__(self, home):
        self.home = home
        (home / "bin").mkdir()
        for name, action in STAND_INS.items():
            record = f'(IFS=$\'\\t\'; printf "%s\\n" "$*") >>{name}.calls'
            (home / "bin" / name).write_text(f"#!/usr/bin/env bash\n{record}\n{action}\n")
            (home / "bin" / name).chmod(0o755)

    def run(self, script, *arguments, site="", **variables):
        (self.home / "site").write_text(f"python=python\n{site}")
        job = {
            "PATH": f"{self.home}/bin:/usr/bin:/bin",
            "PYTHONPATH": str(launching.ROOT),
            "PSIMPI_JOBS": str(JOBS),
            "PSIMPI_SITE": str(self.home / "site"),
            "SLURM_JOB_ID": "7",
            "SLURM_NTASKS": "6",
            "SLURM_JOB_NUM_NODES": "2",
        }
        command = ["bash", JOBS / script, *arguments]
        return subprocess.run(
            command,
            cwd=self.home,
            env=job | variables,
            capture_output=True,
            text=True,
            timeout=60,
            check=False,
        )

    def calls(self, name):
        path = self.home / f"{name}.calls"
        return [line.split("\t") for line in path.read_text().splitlines()] if path.exists() else []


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path)


def test_submit_puts_the_site_before_the_command_line_and_names_the_scripts_directory(cluster):
    site = "account='a b'; partition=p; sbatch_options=(--qos=long)"
    done = cluster.run("submit", "--qos=short", "run.sbatch", AWKWARD, site=site, PSIMPI_JOBS="")
    options = ["--export=ALL", "--account=a b", "--partition=p", "--qos=long", "--ntasks=64"]
    assert cluster.calls("sbatch") == [[*options, "--qos=short", "run.sbatch", AWKWARD]]
    assert done.stdout == str(JOBS)


@pytest.mark.parametrize(
    ("site", "command", "added"),
    [
        ("", "run.sbatch", 64),
        ("", "--nodes=4 --ntasks-per-node=32 run.sbatch", 128),
        ("", "-N 3 -J name --ntasks-per-node 8 run.sbatch", 24),
        ("", "-N2-4 --tasks-per-node=8 run.sbatch", 16),
        ("", "--nodes=4 --ntasks-per-node=32 -n100 run.sbatch", None),
        ("", "--nodes=4 run.sbatch --ntasks-per-node=32", 64),
        ("", "--nodes=1+1 --ntasks-per-node=32 run.sbatch", 64),
        ("--ntasks-per-node=32 --ntasks=64", "--nodes 4 run.sbatch", 128),
        ("--ntasks-per-node=32 --nodes=4", "run.sbatch", 128),
        ("--ntasks-per-node=32 --nodes=4", "--ntasks 8 run.sbatch", None),
        ("--ntasks-per-node=32 --nodes=4 --ntasks=100", "run.sbatch", None),
    ],
)
def test_submit_multiplies_nodes_by_ranks_per_node_unless_given_ntasks(
    cluster, site, command, added
):
    cluster.run("submit", *command.split(), site=f"sbatch_options=({site})")
    ntasks = [f"--ntasks={added}"] if added else []
    assert cluster.calls("sbatch") == [["--export=ALL", *site.split(), *ntasks, *command.split()]]


@pytest.mark.parametrize("line", ["--ntasks=8", "-n 8", "--nodes=2 --ntasks-per-node=4"])
def test_submit_adds_no_default_to_a_script_that_counts_its_ranks(cluster, line):
    (cluster.home / "mine.sbatch").write_text(f"#!/bin/bash\n#SBATCH {line}\n")
    cluster.run("submit", "mine.sbatch")
    assert cluster.calls("sbatch") == [["--export=ALL", "mine.sbatch"]]


@pytest.mark.parametrize("script", sorted(path.name for path in JOBS.glob("*.sbatch")))
def test_no_script_has_a_count_that_would_come_before_the_users_options(cluster, script):
    directives = re.findall(r"^#SBATCH +(\S+)", (JOBS / script).read_text(), re.MULTILINE)
    assert not [word for word in directives if word.startswith(("-n", "-N", "--nt", "--nodes"))]
    cluster.run("submit", JOBS / script)
    assert cluster.calls("sbatch") == [["--export=ALL", "--ntasks=64", str(JOBS / script)]]


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({"SLURM_JOB_NUM_NODES": "4", "SLURM_NTASKS_PER_NODE": "32"}, "128"),
        ({"SLURM_TASKS_PER_NODE": "128"}, "64"),
        ({"SLURM_TASKS_PER_NODE": "20(x3),4", "SLURM_RESTART_COUNT": "1"}, "64"),
    ],
)
def test_a_job_without_ntasks_runs_what_its_options_say_or_else_64(cluster, variables, ranks):
    assert cluster.run("run.sbatch", "config.yaml", SLURM_NTASKS="", **variables).returncode == 0
    assert [call[:2] for call in cluster.calls("srun")] == [["-n", ranks]]


def test_a_job_that_nothing_counts_asks_once_for_room_for_64_ranks(cluster):
    bare = {"SLURM_NTASKS": "", "SLURM_TASKS_PER_NODE": "20(x3),3", "SLURM_CPUS_PER_TASK": "2"}
    assert cluster.run("run.sbatch", "config.yaml", **bare).returncode == 75
    again = cluster.run("run.sbatch", "config.yaml", SLURM_RESTART_COUNT="1", **bare)
    assert (again.returncode, cluster.calls("srun")) == (2, [])
    assert "submit it with --ntasks" in again.stderr
    enlarging = ["update", "JobId=7", "NumTasks=64", "NumCPUs=128"]
    assert cluster.calls("scontrol") == [["requeue", "Incomplete", "7"], enlarging]


@pytest.mark.parametrize(("per_node", "said"), [("3", False), ("4", True)])
def test_a_job_says_when_it_has_fewer_ranks_than_its_nodes_were_to_run(cluster, per_node, said):
    done = cluster.run("run.sbatch", "config.yaml", SLURM_NTASKS_PER_NODE=per_node)
    assert done.returncode == 0
    assert ("submit with --ntasks=" in done.stdout) == said


def test_a_job_submitted_from_another_does_not_inherit_its_resources(cluster):
    (cluster.home / "bin" / "sbatch").write_text("#!/usr/bin/env bash\nenv\n")
    outer = {"SLURM_CPUS_PER_TASK": "8", "SLURM_MEM_PER_NODE": "4096", "SLURM_PTY_PORT": "1"}
    outer |= {"SLURM_GPUS_PER_TASK": "1", "SLURM_DISTRIBUTION": "cyclic", "PMI_SIZE": "1"}
    done = cluster.run("submit", "run.sbatch", SLURM_CONF="slurm.conf", **outer)
    names = {line.partition("=")[0] for line in done.stdout.splitlines()}
    assert "SLURM_CONF" in names
    assert not names & outer.keys()


@pytest.mark.parametrize(
    ("variables", "code", "requeued"),
    [
        ({}, 0, None),
        ({"CODE": "2"}, 2, None),
        ({"CODE": "137"}, 137, None),
        ({"CODE": "75"}, 75, "7"),
        ({"CODE": "75", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "3"}, 75, "7_3"),
        ({"CODE": "75", "SLURM_RESTART_COUNT": "19"}, 75, "7"),
        ({"CODE": "75", "SLURM_RESTART_COUNT": "20"}, 75, None),
        ({"CODE": "75", "STATE": "COMPLETING"}, 75, None),
        ({"CODE": "75", "STATE": "unknown"}, 75, "7"),
        ({"CODE": "75", "SIGNAL": "TERM"}, 75, None),
        ({"CODE": "75", "SIGNAL": "USR1"}, 75, "7"),
        ({"CODE": "75", "SIGNAL": "USR1", "DROPS": "2"}, 75, "7"),
        ({"CODE": "138", "SIGNAL": "USR1"}, 75, "7"),
        ({"CODE": "3", "SIGNAL": "USR1"}, 3, None),
        ({"CODE": "0", "SIGNAL": "USR1"}, 0, None),
    ],
    ids=str,
)
def test_only_a_stopped_run_of_a_living_job_is_requeued(cluster, variables, code, requeued):
    assert cluster.run("run.sbatch", "config.yaml", **variables).returncode == code
    assert cluster.calls("scontrol") == ([["requeue", "Incomplete", requeued]] if requeued else [])


def test_the_ranks_get_the_jobs_environment_whatever_sbatch_was_to_export(cluster):
    (cluster.home / "bin" / "srun").write_text("#!/usr/bin/env bash\nenv\n")
    done = cluster.run("run.sbatch", "config.yaml", SLURM_EXPORT_ENV="NONE")
    assert "SLURM_EXPORT_ENV=ALL" in done.stdout.splitlines()


def test_no_run_starts_after_the_warning(cluster):
    assert cluster.run("paper.sbatch", "out", CODE="0", SIGNAL="USR1").returncode == 75
    assert len(cluster.calls("srun")) == len(cluster.calls("scontrol")) == 1


@pytest.mark.parametrize(
    ("override", "added"),
    [
        (f"output.directory={AWKWARD}", [f"checkpoint.directory={AWKWARD}/checkpoint"]),
        ("checkpoint.directory=mine", []),
        ("vectors=b.npy", []),
        ("problem={kind: from_average, T: 1.0, f: f.npy}", []),
    ],
)
def test_a_run_gets_a_checkpoint_directory_if_it_lacks_one_and_can_save(cluster, override, added):
    given = [str(launching.ROOT / "config.yaml"), override]
    cluster.run("run.sbatch", *given, site=f"python={shlex.quote(sys.executable)}")
    (call,) = cluster.calls("srun")
    assert call[call.index("psimpi.run") + 1 :] == [*given, *added]


def test_a_requeued_job_skips_its_own_finished_runs_but_not_another_jobs(cluster):
    cluster.run("paper.sbatch", AWKWARD, CODE="75", ONLY="matrix.n=10000")
    cluster.run("paper.sbatch", AWKWARD, SLURM_RESTART_COUNT="1")
    cluster.run("paper.sbatch", AWKWARD, SLURM_RESTART_COUNT="1", SLURM_JOB_ID="8")
    expected = [f"output.directory={AWKWARD}/{name}" for name in ("A1", "A2", "A2", "A1", "A2")]
    assert [call[-2] for call in cluster.calls("srun")] == expected


def test_figure_5_is_drawn_only_from_a_finished_run(cluster):
    assert cluster.run("figure5.sbatch", AWKWARD, CODE="75").returncode == 75
    assert cluster.run("figure5.sbatch", AWKWARD, SLURM_RESTART_COUNT="1").returncode == 0
    wanted = {"matrix.operator=A2", "matrix.n=10000", f"checkpoint.directory={AWKWARD}/checkpoint"}
    assert [wanted <= set(call) for call in cluster.calls("srun")] == [True, True]
    plots = [call[-1] for call in cluster.calls("python") if "psimpi.plot" in call]
    assert plots == [f"{AWKWARD}/report.json"]


def test_a_weak_sweep_grows_the_order_and_packs_the_ranks_on_the_fewest_nodes(cluster):
    assert cluster.run("weak.sbatch", "out", "10000", "config.yaml").returncode == 0
    assert [(call[1], call[2], call[-3]) for call in cluster.calls("srun")] == [
        ("1", "--nodes=1", "matrix.n=10000"),
        ("2", "--nodes=1", "matrix.n=14161"),
        ("4", "--nodes=2", "matrix.n=19881"),
        ("6", "--nodes=2", "matrix.n=24649"),
    ]


def test_a_sweep_takes_the_rank_counts_that_are_asked_for(cluster):
    cluster.run("strong.sbatch", "out", "config.yaml", PSIMPI_SWEEP="3 5")
    assert [call[1] for call in cluster.calls("srun")] == ["3", "5"]


@pytest.mark.parametrize(
    ("version", "binding"),
    [
        ("HYDRA build details:", "-bind-to core:4"),
        ("mpiexec (OpenRTE) 4.1.4", "--map-by slot:PE=4 --bind-to core"),
        ("mpiexec (Open MPI) 5.0.7", "--map-by slot:PE=4 --bind-to core"),
    ],
)
def test_each_mpiexec_gets_its_own_binding_after_the_modules_load(cluster, version, binding):
    site = "launcher=(mpiexec -v); modules=(gcc mpi/5)"
    cluster.run("run.sbatch", "c.yaml", site=site, VERSION=version, SLURM_CPUS_PER_TASK="4")
    assert cluster.calls("module") == [["load", "gcc", "mpi/5"]]
    assert cluster.calls("mpiexec")[-1] == f"-n 6 {binding} -v python -m psimpi.run c.yaml".split()


@pytest.mark.parametrize(
    ("command", "settings", "message"),
    [
        ("run.sbatch", {}, "usage: run.sbatch"),
        ("paper.sbatch matrix.n=64", {}, "usage: paper.sbatch"),
        ("figure5.sbatch out", {"site": "python=false"}, "has no matplotlib"),
        ("strong.sbatch c.yaml", {}, "usage: strong.sbatch"),
        ("weak.sbatch out c.yaml ell=1", {}, "usage: weak.sbatch"),
        ("strong.sbatch out c.yaml", {"PSIMPI_SWEEP": "1 7"}, "holds 7"),
        ("strong.sbatch out c.yaml", {"PSIMPI_SWEEP": "1,2"}, "holds 1,2"),
        ("run.sbatch c.yaml", {"SLURM_JOB_ID": ""}, "submit it with jobs/submit"),
        ("run.sbatch c.yaml", {"site": "python=absent"}, "there is no absent"),
        ("run.sbatch c.yaml", {"site": "python=false"}, "cannot load psimpi"),
    ],
)
def test_a_mistake_is_named_before_anything_is_launched(cluster, command, settings, message):
    done = cluster.run(*command.split(), **settings)
    assert (done.returncode, cluster.calls("srun")) == (2, [])
    assert message in done.stderr


def test_the_table_compares_whole_runs_by_time_or_where_n_grows_by_rate(tmp_path):
    def point(ranks, n, seconds, products, resumed_from=None):
        size = {"ranks": ranks, "grid": [1, ranks], "n": n, "peak_bytes_per_rank": 10**8}
        work = {"seconds": {"compute": seconds}, "products": products, "resumed_from": resumed_from}
        (tmp_path / "report.json").write_text(json.dumps(size | work))
        return Point.read(tmp_path / "report.json")

    points = [point(8, 2000, 8, 20), point(4, 1000, 1.25, 30), point(2, 1000, 2, 20)]
    rows = table([*points, point(1, 1000, 0.1, 20, resumed_from=0)]).splitlines()[2:]
    assert [row.split(" | ")[3:7] for row in rows] == [
        ["resumed", "20.0", "", ""],
        ["2.00", "20.0", "10.0", "1.00"],
        ["1.25", "30.0", "12.0", "0.80"],
        ["8.00", "20.0", "5.0", "0.50"],
    ]

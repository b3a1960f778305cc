"""What `help()`, an editor and a type checker make of the public library."""

import doctest
import inspect
import shutil
import subprocess
import sys
import typing
from datetime import UTC, datetime
from pathlib import Path

import pytest

import shadowprice
from shadowprice import Allocator, Client, DurableAllocator, Problem
from shadowprice.algos.base import reasons
from shadowprice.algos.model.edits import JOB_KEYS
from shadowprice.algos.model.periods import PERIODS
from shadowprice.algos.model.resource import KEYS
from shadowprice.stream.messages import types
from tests.cluster.recovery.memory_job import MemoryJob, problem
from tests.requests import request
from tests.servers import Server

EXAMPLES = Path(__file__).parents[2] / "examples"
ADS = """
policy = "greedy"
pacing = "asap"
resources = { acme = { budget = 100, hold_seconds = 600 } }
"""
CLASSES = (Problem, Allocator, DurableAllocator)
CALLS = {
    **{
        name: x
        for name in shadowprice.__all__
        if inspect.isfunction(x := getattr(shadowprice, name))
    },
    **{kind.__name__: kind for kind in CLASSES},
    **{
        call.__qualname__: call
        for kind in CLASSES
        for name, call in inspect.getmembers(kind, inspect.isroutine)
        if not name.startswith("_")
    },
}


@pytest.mark.parametrize("name", CALLS)
def test_a_public_call_documents_its_parameters_and_has_an_example_that_runs(
    name, tmp_path, monkeypatch
):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    check_docstring(CALLS[name], {each: getattr(shadowprice, each) for each in shadowprice.__all__})


def test_so_do_the_calls_of_a_client(tmp_path):
    (filed := tmp_path / "ads.toml").write_text(ADS)
    with Server(tmp_path, filed) as server, Client(server.url) as client:
        names = {"client": client, "ad": {"id": "ad", "reward": 1, "use": {"acme": 5}}}
        for name, call in inspect.getmembers(Client, inspect.isfunction):
            if not name.startswith("_") and name != "close":
                check_docstring(call, names)
    check_docstring(Client, {"Client": Client})


def check_docstring(call, names):
    text, signature = inspect.getdoc(call), inspect.signature(call)
    parameters = [each for each in signature.parameters if each != "self"]
    assert [each for each in parameters if f"{each}: " not in text] == []
    assert "Raises:" in text or not parameters
    assert "Returns:" in text or signature.return_annotation is None
    example = doctest.DocTestParser().get_doctest(text, names, call.__qualname__, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert (result.failed, result.attempted > 0) == (0, True)


def test_the_types_have_the_keys_that_the_parsers_take():
    assert set(types.ResourceKeys.__annotations__) == set(KEYS)
    assert set(JOB_KEYS) <= set(types.EditKeys.__annotations__)
    assert {period.name for period in PERIODS} <= types.Decision.__optional_keys__
    assert set(typing.get_args(types.Reason)) == set(reasons.NAMES.values())


def test_a_problems_keys_can_be_read_and_given_again():
    resources = {"a": {"budget": 5, "last_day": "2026-03-09", "pacing": "even"}, "b": 2}
    problem = Problem(resources, start="2026-03-02", last_day="2026-03-31", pacing="asap")
    assert problem.resources["a"]["end"] == datetime(2026, 3, 10, tzinfo=UTC)
    again = Problem(problem.resources, start=problem.start, end=problem.end, pacing=problem.pacing)
    assert (again.resources, repr(again)) == (problem.resources, repr(problem))
    assert "end=2026-04-01 00:00:00+00:00, pacing=asap" in repr(problem)


def test_a_date_may_be_its_midnight_in_memory_and_through_a_journal(tmp_path):
    problem = Problem({"a": 9}, pacing="asap")
    with DurableAllocator(tmp_path, problem) as durable:
        for one in (Allocator(problem), durable):
            one.set("a", last_day=datetime(2026, 3, 31))
            asked = [request(1, (1, {"a": 1}), time=x) for x in ("2026-03-31T23:59", "2026-04-01")]
            assert [one.explain(x)[0]["verdict"] for x in asked] == ["chosen", "out_of_flight"]


def test_an_option_that_does_not_fit_is_never_said_to_be_outbid():
    asked = request(1, (9, {"a": 2}), (1, {"a": 400}), (1, {"a": 3}), explain=True)
    one = Allocator(Problem({"a": 3}, pacing="asap"))
    assert [x["verdict"] for x in one.explain(asked)] == ["chosen", "no_budget", "outbid"]
    job = MemoryJob(problem({"a": 3}), shards=2)
    job.serve(0, [asked])
    assert job.answers()[0]["explanation"] == one.decide(asked)["explanation"]


def test_a_thread_goes_on_deciding_after_the_main_one_has_returned():
    code = """if True:
        import threading
        from shadowprice import Allocator, Problem
        from tests.requests import stream
        allocator = Allocator(Problem({"x": 100, "y": 50}, horizon=2000))
        def work():
            threading.main_thread().join()
            print(len([allocator.decide(each) for each in stream(2000, ["x", "y"])]))
        threading.Thread(target=work).start()
    """
    ran = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=EXAMPLES.parent)
    assert ran == "2000\n"

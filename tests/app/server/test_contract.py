"""What a caller may rely on, whether a folder or a Kafka job stands behind the routes.

Each test has resources of its own, and runs through `Client` against both kinds of server.
"""

import asyncio
import contextlib
import math
import random
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest
from prometheus_client.parser import text_string_to_metric_families

from shadowprice import AsyncClient, Client, Failure, InputError
from tests.fronts import Front
from tests.jobs import Job, wait_for
from tests.requests import request
from tests.servers import Server

PROBLEM = """
policy = "greedy"
pacing = "asap"
horizon = 100000
timezone = "Asia/Tokyo"

[resources]
chosen = 1000
retried = 1000
raced = 1000
reused = 1000
revoked = { budget = 1000, hold_seconds = 3600 }
refunded = { budget = 1000, user_cap = 2 }
listed = 1000
explained = 1000
scarce = 40
edited = 1000
adjusted = 1000
tabled = 1000
untouched = 1000
guarded = 1000
shown = 1000
awaited = { budget = 1000, hold_seconds = 3600 }
held = { budget = 1000, hold_seconds = 3600 }
clipped = { budget = 1000, hold_seconds = 3600 }
billed = { budget = 1000, hold_seconds = 3600, overrun = "bill" }
personal = { budget = 1000, user_cap = 2 }
"a/../b?" = { budget = 9, user_cap = 3 }
mixed = { budget = inf, hold_seconds = 3600 }
"""
TOKENS = {role: f"{role}-{uuid.uuid4().hex}" for role in ("read", "decide", "manage")}


@pytest.fixture(scope="module", params=["folder", pytest.param("job", marks=pytest.mark.slow)])
def server(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    problem = folder / "problem.toml"
    problem.write_text(PROBLEM)
    (folder / "tokens").write_text("".join(f"{role} {x}\n" for role, x in TOKENS.items()))
    flags = "--token-file", folder / "tokens"
    with contextlib.ExitStack() as stack:
        if request.param == "folder":
            yield stack.enter_context(Server(folder, problem, *flags))
        else:
            job = stack.enter_context(Job(request.getfixturevalue("broker").bootstrap, folder))
            job.run(problem).ready()
            yield stack.enter_context(Front(job, *flags))
            assert job.ask("audit")["clean"]


@pytest.fixture
def client(server):
    with Client(server.url, TOKENS["manage"]) as opened:
        yield opened


def using(resource, amount=1, **more):
    """A new request with one option."""
    return request(uuid.uuid4().hex, (1, {resource: amount}), **more)


def test_the_best_option_that_fits_is_taken_and_charged(client):
    reward = client.reward
    options = (9, {"chosen": 1001}), (8, {"nobody": 1}), (2, {"chosen": 1.5}), (1, {})
    decision = client.decide(request("q1", *options))
    assert decision == {"request": "q1", "option": "c", "reward": 2, "use": {"chosen": 1.5}}
    assert client.spend["chosen"] == 1.5
    assert client.reward == reward + 2
    assert client.prices["chosen"] == 0


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ([], "no_options"),
        ([(1, {"nobody": 1})], "unknown_resource"),
        ([(1, {"untouched": 1001})], "no_budget"),
        ([(-1, {"untouched": 1})], "priced_out"),
    ],
)
def test_a_request_that_gets_nothing_is_told_why(options, reason, client):
    decision = client.decide(request(reason, *options))
    assert decision.items() >= {"request": reason, "option": None, "reason": reason}.items()
    assert client.spend["untouched"] == 0


def test_a_retry_is_answered_alike_and_charged_once(client):
    asked = request(7, (1, {"retried": 2}), user="ann")
    first = client.decide(asked)
    assert client.decide(asked) == first
    assert client.decide_many([asked, asked]) == [first, first]
    assert client.spend["retried"] == 2


def test_so_are_retries_that_overtake_each_other(client):
    asked = using("raced", 3)
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(client.decide, [asked] * 16))
    assert answers == [answers[0]] * 16
    assert client.spend["raced"] == 3


def test_an_id_that_is_used_for_another_request_is_refused(client):
    client.decide(request("reused", (1, {"reused": 1})))
    with pytest.raises(InputError, match="reused"):
        client.decide(request("reused", (1, {"reused": 5})))
    assert client.spend["reused"] == 1


def test_a_request_that_was_voided_is_charged_when_it_comes_again(client):
    asked = using("revoked", 4)
    client.decide(asked)
    client.void(asked["id"])
    assert client.decide(asked)["option"] == "a"
    assert client.held["revoked"] == 4


def test_a_list_is_answered_in_order_and_requests_without_ids_are_all_new(client):
    options = [{"id": "a", "reward": 1, "use": {"listed": 1}}]
    named = [{"id": f"listed-{number}", "options": options} for number in range(50)]
    decisions = client.decide_many([*named, {"options": options}, {"options": options}])
    assert [each["request"] for each in decisions[:50]] == [each["id"] for each in named]
    assert client.spend["listed"] == 52
    assert client.decide_many([]) == []


def test_explaining_charges_nothing(client):
    asked = request("why", (2, {"explained": 1}), (1, {"explained": 1}), (3, {"nobody": 1}))
    verdicts = ["chosen", "outbid", "unknown_resource"]
    assert [each["verdict"] for each in client.explain(asked)] == verdicts
    assert client.spend["explained"] == 0
    explanation = client.decide(asked | {"explain": True})["explanation"]
    assert [each["verdict"] for each in explanation] == verdicts


def test_a_budget_is_spent_exactly(client):
    """While another shard has the lease on its last units, a job may refuse for a moment."""
    taken = []

    def is_spent():
        decisions = client.decide_many(using("scarce") for _ in range(16))
        taken.extend(each for each in decisions if each["option"])
        return len(taken) >= 40

    wait_for(is_spent, "the budget to be spent")
    assert client.decide(using("scarce"))["reason"] == "no_budget"
    assert len(taken) == client.spend["scarce"] == 40


def test_a_users_cap_counts_all_of_that_users_requests(client):
    users = ["ann"] * 8 + ["bob", 7, "7", 7]
    taken = [client.decide(using("personal", user=user))["option"] for user in users]
    assert taken == ["a", "a", *[None] * 6, "a", "a", "a", None]
    assert client.explain(using("personal", user="ann"))[0]["verdict"] == "user_cap"


def test_holds_are_found_by_their_ids_alone(client):
    asked = [using("held", 2, user=f"user-{number}") for number in range(3)]
    settled, voided, _ = (each["request"] for each in client.decide_many(asked))
    outcome = client.settle(settled, {"held": 0.5})
    assert outcome == "settled"
    assert outcome.record["released"] == [{"resource": "held", "amount": 1.5}]
    assert client.void(voided) == "voided"
    assert [client.void(settled), client.settle(voided)] == ["repeated", "repeated"]
    assert client.settle("never asked") == "unknown"
    assert client.spend["held"] == 2.5
    assert client.held["held"] == 2


def test_an_overrun_is_billed_or_clipped(client):
    before = client.unbilled
    client.decide(request("over", (1, {"billed": 1, "clipped": 1})))
    record = client.settle("over", {"billed": 3, "clipped": 5}).record
    assert record["overrun"] == [{"resource": "billed", "amount": 2}]
    assert record["clipped"] == [{"resource": "clipped", "amount": 4}]
    assert client.spend.items() >= {"billed": 3, "clipped": 1}.items()
    assert client.unbilled == before | {"clipped": 4}


def test_an_edit_is_in_force_once_it_is_answered(client):
    client.set("edited", paused=True)
    assert client.decide(using("edited"))["reason"] == "no_budget"
    client.set("edited", paused=False, budget=math.inf)
    assert client.decide(using("edited", 5000))["option"] == "a"
    client.set("added", add=True, budget=1000)
    assert client.decide(using("added"))["option"] == "a"
    client.remove("added")
    assert client.decide(using("added"))["option"] is None
    assert "added" not in client.spend


def test_an_adjustment_applies_once_and_its_id_serves_no_other(client):
    for _ in range(2):
        client.adjust("adjusted", 30, id="opening")
    client.adjust("adjusted", -4.5)
    with pytest.raises(InputError, match="opening"):
        client.adjust("adjusted", 31, id="opening")
    assert client.spend["adjusted"] == 25.5


def test_a_refund_to_a_user_makes_room_under_that_users_cap(client):
    assert client.decide(using("refunded", 2, user="eve"))["option"] == "a"
    client.adjust("refunded", -1, user="eve")
    taken = [client.decide(using("refunded", user="eve"))["option"] for _ in range(2)]
    assert taken == ["a", None]


def test_a_table_of_edits_applies_whole_or_not_at_all(client, tmp_path):
    table = tmp_path / "budgets.csv"
    table.write_text("resource,budget\ntabled,7\nmisspelt,8\n")
    with pytest.raises(InputError, match="misspelt"):
        client.set_many(table)
    assert client.status()["resources"]["tabled"]["budget"] == 1000
    client.set_many(table, add=True)
    rows = client.status()["resources"]
    assert [rows["tabled"]["budget"], rows["misspelt"]["budget"]] == [7, 8]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: x.decide(using("untouched", -1)), ">= 0"),
        (lambda x: x.decide(using("untouched", time="soon")), "soon"),
        (lambda x: x.decide(using("untouched", user=1.5)), "user"),
        (lambda x: x.decide_many([using("untouched"), {"options": [{}]}]), "message 2"),
        (lambda x: x.decide_many([using("untouched"), using("untouched", user=1.5)]), "user"),
        (lambda x: x.decide_many([using("untouched")] * 1001), "limit of 1,000"),
        (lambda x: x.settle("q", {"untouched": -1}), ">= 0"),
        (lambda x: x.set("untouched", budgit=1), "did you mean 'budget'"),
        (lambda x: x.set("untuoched", budget=1), "untuoched"),
        (lambda x: x.adjust("nobody", 1), "nobody"),
    ],
)
def test_bad_input_is_refused_with_its_cause_and_changes_nothing(call, cause, client):
    with pytest.raises(InputError, match=cause):
        call(client)
    row = client.status()["resources"]["untouched"]
    assert (row["spend"], row["budget"]) == (0, 1000)


def test_a_token_does_only_what_its_role_allows(server):
    with Client(server.url) as stranger, pytest.raises(Failure, match="401"):
        stranger.status()
    with Client(server.url, TOKENS["read"]) as reader:
        with pytest.raises(Failure, match="403"):
            reader.decide(using("guarded"))
        with Client(server.url, TOKENS["decide"]) as decider:
            decider.decide(using("guarded"))
            with pytest.raises(Failure, match="403"):
                decider.adjust("guarded", -1)
        assert reader.spend["guarded"] == 1


def test_the_page_and_the_metrics_have_what_has_been_answered(client, server):
    client.decide(using("shown", 123))
    login = {"authorization": f"Bearer {TOKENS['read']}"}
    families = text_string_to_metric_families(server.call("/metrics", **login)[1])
    (spend,) = (family for family in families if family.name == "shadowprice_spend")
    assert {x.labels["resource"]: x.value for x in spend.samples}["shown"] == 123
    status, page = server.call("/", **login)
    assert (status, "shown" in page, "123" in page) == (200, True, True)
    assert server.call("/health") == server.call("/live") == (200, "ok\n")


def test_the_async_twin(server):
    async def calls():
        async with AsyncClient(server.url, TOKENS["manage"]) as client:
            decisions = await asyncio.gather(*(client.decide(using("awaited")) for _ in range(20)))
            outcomes = await asyncio.gather(*(client.void(x["request"]) for x in decisions[:5]))
            await client.adjust("awaited", 0.5)
            return outcomes, (await client.spend)["awaited"], (await client.held)["awaited"]

    assert asyncio.run(calls()) == (["voided"] * 5, 15.5, 15)


def test_the_books_are_the_sum_of_the_answers_to_many_callers(client):
    def caller(seed):
        rng = random.Random(seed)
        books = Counter()
        for _ in range(15):
            amount = Decimal(rng.randrange(1, 1000)) / 100
            asked = using("mixed", float(amount), user=rng.choice([None, "ann", seed]))
            for _ in range(rng.choice([1, 2])):
                assert client.decide(asked)["use"] == {"mixed": float(amount)}
            billed = rng.choice([None, Decimal(0), amount / 2, amount])
            if billed is None:
                books["held"] += amount
            else:
                assert client.settle(asked["id"], {"mixed": float(billed)}) == "settled"
                books["billed"] += billed
        return books

    with ThreadPoolExecutor(6) as pool:
        books = sum(pool.map(caller, range(6)), Counter())
    assert client.held["mixed"] == float(books["held"])
    assert client.spend["mixed"] == float(books["held"] + books["billed"])


def test_a_refusal_and_the_status_say_what_is_left(server, client):
    name = "a/../b?"
    assert client.decide(request(uuid.uuid4(), (1, {name: 2}), user="u 1"))["option"] == "a"
    refused = client.decide(request(uuid.uuid4(), (1, {name: 4}), user="u 2"))
    assert (refused["resource"], refused["limit"], "retry_at" in refused) == (
        name,
        "user_cap",
        False,
    )
    row = client.status(name, user="u 1")
    assert (row["left"], row["binds"], row["available"]) == (7, "user_cap", 1)
    assert client.status(user="u 2")["resources"][name]["caps"]["user"]["left"] == 3
    login = {"authorization": f"Bearer {TOKENS['read']}"}
    assert server.call("/status/a%2F..%2Fb%3F?user=u+1", **login)[1]["available"] == 1
    assert server.call("/status/nobody", **login)[0] == 404
    with pytest.raises(InputError, match="unknown resource 'nobody'"):
        client.status("nobody")

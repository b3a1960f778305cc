"""Text as people, Windows and spreadsheets save it."""

import argparse
import subprocess
import sys
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from shadowprice.algos.base.errors import InputError
from shadowprice.file_options import add_arguments, from_arguments
from shadowprice.stream.base import text
from shadowprice.stream.base.named_batch import join
from shadowprice.stream.base.text import read_text
from shadowprice.stream.files.log import Log
from shadowprice.stream.tables.dialect import Dialect

CLEAN = "request,option,reward,resource,amount\n007,NA,0.5,café,1250.5\n007,b,-2,,\n7,,,,\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **dialect):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with Log(path, Dialect(**dialect)) as log:
            count = log.count()
            requests = join(list(log.read({"tea": 0, "café": 1})))
        assert count == requests.batch.size
        return requests

    return read


SAVED = {
    "clean": (CLEAN, {}),
    **{
        name: (CLEAN.encode(name), {})
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "code page": (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
    "UTF-8 beside files in a code page": (CLEAN, {"encoding": "cp1252"}),
    "loose accent": (CLEAN.replace("é", "e\u0301"), {}),
    "CRLF": (CLEAN.replace("\n", "\r\n"), {}),
    "CR": (CLEAN.replace("\n", "\r"), {}),
    "no last line end": (CLEAN[:-1], {}),
    "tabs": (CLEAN.replace(",", "\t"), {}),
    "other delimiter": (CLEAN.replace(",", "^"), {"delimiter": "^"}),
    "decimal commas": (CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"), {}),
    "thousands commas": (CLEAN.replace("1250.5", '"1,250.5"'), {}),
    "thousands spaces": (CLEAN.replace("1250", "1\u202f250").replace("-", "\u2212"), {}),
    "title": ("sep=,\nRequests, March\n\n" + CLEAN, {}),
    "empty rows": (CLEAN.replace("5\n", "5\n\n,,,,\n") + ",,,,\n", {}),
    "blank rows": (CLEAN.replace("5\n", "5\n  \n,,\n"), {}),
    "spaces": (CLEAN.replace(",", " , "), {}),
    "quotes after spaces": (CLEAN.replace("NA", ' "NA"'), {}),
    "header case": (CLEAN.replace("request,option", "REQUEST , Option"), {}),
    "extra column": (CLEAN.replace("\n", ',"a, b"\n'), {}),
    "renamed": (CLEAN.replace("reward", "Net Gain"), {"columns": {"reward": "net gain"}}),
    "wide": ("request,option,reward,Café,tea\n007,NA,0.5,1250.5,0\n007,b,-2,,\n7,,,,\n", {}),
}


@pytest.mark.parametrize(("content", "dialect"), SAVED.values(), ids=SAVED)
def test_same_result_as_the_clean_file(read, content, dialect):
    batch, ids, options, _ = read(content, **dialect)
    assert (ids.to_pylist(), options.to_pylist()) == (["007", "7"], ["NA", "b"])
    assert [array.tolist() for array in batch[:5]] == [
        [0, 2, 2],
        [0.5, -2],
        [0, 1, 1],
        [1],
        [1250.5],
    ]


def test_an_unmarked_code_page_is_not_guessed(read):
    with pytest.raises(InputError, match=r"line 2: .*caf\\xe9.*--encoding"):
        read(CLEAN.encode("cp1252"))


def test_line_breaks_in_quotes_survive_any_block_boundary(read, monkeypatch):
    content = 'request,option,reward,tea\nq,5" nail,1,1\nq,"a\n\nb,""c""",2,1\nq,d,3,1\n'
    for size in range(1, 50, 4):
        monkeypatch.setattr(text, "BLOCK_CHARACTERS", size)
        assert read(content).options.to_pylist() == ['5" nail', 'a\n\nb,"c"', "d"]
        with pytest.raises(InputError, match="row 7: reward 'x'"):
            read(content + "q,e,x,1\n")


def with_rewards(*rewards, delimiter=";"):
    lines = [f'{at},a,"{{}}",1' for at in range(len(rewards))]
    return "\n".join(["request,option,reward,tea", *lines]).replace(",", delimiter).format(*rewards)


@pytest.mark.parametrize(
    ("content", "decimal", "expected"),
    [
        (with_rewards("1,234"), ".", [1234]),
        (with_rewards("1,234"), ",", [1.234]),
        (with_rewards("1.234", "0,125"), None, [1234, 0.125]),
        (with_rewards("1,234", "12,34,567"), None, [1234, 1234567]),
        (with_rewards("$1,200.50", "-$3", "$-4", "5"), None, [1200.5, -3, -4, 5]),
        (with_rewards("1.200,50\xa0€", "3€"), None, [1200.5, 3]),
        (with_rewards("$1,200", delimiter=","), None, [1200]),
        (with_rewards("CHF 1'200", "2 CHF"), None, [1200, 2]),
        (with_rewards("R$ 1.200"), ",", [1200]),
        (with_rewards("1'234", "1E+03"), None, [1234, 1000]),
        (with_rewards("1.234", delimiter=","), None, [1.234]),
    ],
)
def test_numbers(read, content, decimal, expected):
    assert read(content, decimal=decimal).batch.reward.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_rewards("5", "1,234", delimiter=","), "row 3: reward '1,234' may have.*--decimal"),
        (with_rewards("1.234"), "row 2: reward '1.234' may have"),
        (with_rewards("0.5", "0,5"), "row 3: reward '0,5' does not have a decimal point"),
        (with_rewards("$1", "2", "€3"), r"row 4: reward '€3' is not in \$"),
        (with_rewards("$1", "CA$2"), "one currency"),
        (with_rewards("$1€"), "is not a number"),
        (with_rewards("1,200 €"), "may have a decimal mark"),
        (with_rewards("1,2,3"), "is not a number"),
    ],
)
def test_unclear_numbers(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def with_times(*times):
    lines = [f"{at};a;1;1;{time}" for at, time in enumerate(times)]
    return "\n".join(["request;option;reward;tea;time", *lines])


@pytest.mark.parametrize(
    "written",
    [
        "2026-07-14T13:30:00Z",
        "2026-07-14 19:00:00+05:30",
        "2026-07-14 15:30",
        "2026-07-14 13:30:00.000000000 UTC",
        "2026/07/14 09:30 -0400",
        "20260714T133000Z",
        "14/07/2026 15:30",
        "7/14/2026 3:30:00 PM",
        "14.07.2026, 15:30:00",
        "14-Jul-26 15:30",
        "July 14, 2026 3:30 pm",
        "Tue, 14 Jul 2026 13:30:00 GMT",
        "1784035800",
        "1784035800000",
        "1784035800000000000",
    ],
)
def test_times_without_an_offset_are_in_the_zone(read, written):
    times = read(with_times(written), zone=ZoneInfo("Europe/Paris")).batch.time
    assert times.tolist() == [datetime.fromisoformat("2026-07-14T13:30Z").timestamp()]


@pytest.mark.parametrize(
    ("times", "dialect", "first"),
    [
        (["03/04/2026"], {"dates": "dmy"}, "2026-04-03"),
        (["03/04/26"], {"dates": "mdy"}, "2026-03-04"),
        (["03/04/2026", "03/13/2026"], {}, "2026-03-04"),
        (["03.04.2026"], {}, "2026-04-03"),
        (["46082"], {"epoch": "excel"}, "2026-03-01"),
        (["46082.375"], {"epoch": "excel", "zone": ZoneInfo("Asia/Tokyo")}, "2026-03-01"),
        (["2026030109"], {"dates": "ymd", "zone": ZoneInfo("Asia/Tokyo")}, "2026-03-01"),
        (["14102100", "14102123"], {"dates": "ymd"}, "2014-10-21"),
        (["1772323200"], {"epoch": "excel"}, "2026-03-01"),
        (["20260301"], {"dates": "ymd"}, "2026-03-01"),
        (["26/03/01"], {"dates": "ymd"}, "2026-03-01"),
        (["2019686400", "2019690000"], {}, "2034-01-01"),
        (["86400000"], {"epoch": "ms"}, "1970-01-02"),
    ],
)
def test_what_settles_a_date(read, times, dialect, first):
    expected = datetime.fromisoformat(f"{first}T00:00Z").timestamp()
    assert read(with_times(*times), **dialect).batch.time[0] == expected


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["04/04/2026", "03/04/2026"], "row 3: time '03/04/2026' may have.*--dates"),
        (["13/04/2026", "04/13/2026"], "row 3: time '04/13/2026' is not in the order dmy"),
        (["26/03/01"], "--dates"),
        (["46082.375"], "--epoch"),
        (["20260301"], "--epoch"),
        (["2026030110", "2026030210"], "--dates ymd"),
        (["2026030122", "2026030123", "2026030124"], "--dates ymd"),
        (["2603011000"], "--dates ymd"),
        (["2026-02-30"], "is not a time"),
        (["0001-01-01"], "not in the years"),
    ],
)
def test_unclear_times(read, times, message):
    with pytest.raises(InputError, match=message):
        read(with_times(*times))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_problem_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "p.toml").write_bytes("# café\r\nhorizon = 5\r\n".encode(encoding))
    assert read_text(tmp_path / "p.toml", "cp1252") == "# café\nhorizon = 5\n"


def parse(line):
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return from_arguments(parser.parse_args(line.split()))


def test_options():
    assert parse("") == Dialect()
    assert parse("--column reward=gain --delimiter tab --decimal , --log-format csv") == Dialect(
        columns={"reward": "gain"}, delimiter="\t", decimal=",", format="csv"
    )


@pytest.mark.parametrize("line", ["--column reward", "--encoding klingon", "--delimiter ab"])
def test_bad_options(line):
    with pytest.raises(InputError, match=line.split()[0]):
        parse(line)


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"time": "when"}, "no column 'when'"), ({"tme": "when"}, "did you mean 'time'")],
)
def test_a_mapping_that_matches_nothing_is_refused(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, columns=columns)


def test_the_options_load_nothing_heavy():
    check = "import sys, shadowprice.stream.tables.dialect; "
    check += "assert not {'numpy', 'pyarrow'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", check], check=True)

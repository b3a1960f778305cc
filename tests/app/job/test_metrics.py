"""The address at which a job is watched."""

import socket

import pytest

from shadowprice import InputError
from shadowprice.job.metrics import Monitor, exposed
from shadowprice.stream.kafka.local_broker import free_port


def call(host, port, line):
    with socket.create_connection((host, port)) as link:
        link.sendall(f"{line} HTTP/1.0\r\n\r\n".encode())
        head, _, body = link.makefile("rb").read().partition(b"\r\n\r\n")
    return int(head.split()[1]), bool(body)


@pytest.mark.parametrize(("written", "host"), [("", "127.0.0.1"), ("[::1]:", "::1")])
def test_get_and_head_on_either_kind_of_address(written, host):
    try:
        socket.create_server((host, 0), family=socket.getaddrinfo(host, 0)[0][0]).close()
    except OSError:
        pytest.skip(f"this machine has no {host}")
    port = free_port()
    with exposed(Monitor(), f"{written}{port}"):
        for path, status in {
            "/metrics": 200,
            "/live": 200,
            "/health": 503,
            "/": 503,
            "/x": 404,
        }.items():
            assert call(host, port, f"GET {path}") == (status, True)
            assert call(host, port, f"HEAD {path}") == (status, False)


@pytest.mark.parametrize("address", ["::1", "[::1]", "localhost", "127.0.0.1:0"])
def test_an_address_without_a_port_is_refused(address):
    with pytest.raises(InputError, match="--metrics: expected PORT"), exposed(Monitor(), address):
        pass

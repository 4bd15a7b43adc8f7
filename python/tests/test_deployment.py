"""The client and the server: in this process, beside the tools, and over HTTP and HTTPS."""

import base64
import contextlib
import copy
import http.client
import pickle
import select
import socket
import socketserver
import ssl
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import trustme
from support import SAMPLES, WEIGHTS, assert_near, dense, dense_model, serving, tool

import chet
from chet import _arguments

X = SAMPLES[:6]
TOKEN = "0123456789abcdef"


def test_clients_share_a_server_from_several_threads(program: chet.Program) -> None:
    server = chet.Server(program)

    def exchange(x: np.ndarray) -> None:
        client = chet.Client(program.client())
        keys = server.load_keys(client.eval_keys())
        assert_near(client.decrypt(server.evaluate(keys, client.encrypt(x))), dense(x))
        request = chet.encrypt(program.client(), client.public_key(), x)
        assert_near(client.decrypt(server.evaluate(keys, request), request=request), dense(x))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(exchange, np.split(SAMPLES[:20], 4)))


def test_the_bytes_are_those_of_the_tools(program: chet.Program) -> None:
    program.save("model.chet")
    program.client().save("client.chet")
    np.save("x.npy", X)
    client = chet.Client("client.chet")
    client.save_secret_key("ours.sk")
    client.save_eval_keys("ours.ek")
    Path("x.ct").write_bytes(client.encrypt(X))
    tool("chet-run eval model.chet --eval-keys ours.ek --input x.ct --output y.ct")
    tool("chet-run decrypt client.chet --secret-key ours.sk --input y.ct --output y.npy")
    assert_near(np.load("y.npy"), dense(X))

    tool("chet-run keygen client.chet --secret-key theirs.sk --eval-keys theirs.ek")
    tool("chet-run encrypt client.chet --secret-key theirs.sk --input x.npy --output x.ct")
    server = chet.Server("model.chet")
    response = server.evaluate(server.load_keys("theirs.ek"), Path("x.ct").read_bytes())
    assert_near(chet.Client("client.chet", secret_key=Path("theirs.sk").read_bytes()).decrypt(response), dense(X))


def test_retrained_weights_keep_the_client_and_its_keys(program: chet.Program) -> None:
    client, weights = chet.Client(program.client()), WEIGHTS * 1.05 + 0.02
    keys, request = client.eval_keys(), client.encrypt(X)
    retrained = chet.compile(dense_model(weights), SAMPLES, keep_client=program.client())
    old, new = (server.evaluate(server.load_keys(keys), request) for server in map(chet.Server, [program, retrained]))
    assert_near(client.decrypt(old), dense(X))
    assert_near(client.decrypt(new), (X @ weights) ** 2)
    assert client.made_by(old) != client.made_by(new)


def test_the_tools_keep_their_exit_statuses() -> None:
    assert tool("chet-opt --version").split() == ["chet-opt", chet.__version__]
    assert "missing.chet" in tool("chet-run missing.chet", status=1)
    assert "Usage: chet-opt" in tool("chet-opt --no-such-flag", status=2)


def test_a_secret_key_leaves_only_on_purpose(program: chet.Program) -> None:
    client = chet.Client(program)
    assert repr(client) == "<chet.Client>"
    leaks: list[Callable[[chet.Client], object]] = [pickle.dumps, copy.copy, copy.deepcopy]
    for leak in leaks:
        with pytest.raises(chet.Error, match="secret key"):
            leak(client)
    with pytest.raises(TypeError):
        pickle.dumps(client._native)
    before = pickle.dumps(program)
    program.run(X)
    assert pickle.dumps(program) == before

    client.save_secret_key("my.sk")
    assert Path("my.sk").stat().st_mode & 0o777 == 0o600
    for overwrite in [chet.Client(program).save_secret_key, client.save_eval_keys, program.save]:
        with pytest.raises(chet.FileError, match="my.sk"):
            overwrite("my.sk")
    assert [file.read_bytes() for file in Path().iterdir()] == [client.secret_key()]


def test_no_error_repeats_a_secret_key(program: chet.Program) -> None:
    key = chet.Client(program).secret_key()
    for text in [key.hex(), base64.b64encode(key).decode(), key.decode("latin-1"), str(key)]:
        paths: list[str | Path] = [text, Path(text)]
        for given in paths:
            with pytest.raises(chet.FileError, match="as bytes") as caught:
                chet.Client(program, secret_key=given)
            assert text[200:220] not in str(caught.value) and caught.value.__context__ is None


def test_the_copy_of_a_secret_key_is_wiped_and_the_callers_is_not(program: chet.Program) -> None:
    key = chet.Client(program).secret_key()
    with _arguments.secret(key, "secret_key") as copied:
        assert copied == key
    assert copied == bytes(len(key))
    own = bytearray(key)
    assert chet.Client(program, secret_key=own).secret_key() == own == key
    assert chet.Client(program, secret_key=memoryview(own)).secret_key() == key


def test_flooding_stays_within_the_error_and_differs_each_time() -> None:
    program = chet.compile(dense_model(WEIGHTS), SAMPLES, max_error=0.01, flood=12)
    assert "2^12 times encryption's" in program.explain()
    client, server = chet.Client(program.client()), chet.Server(program)
    response = server.evaluate(server.load_keys(client.eval_keys()), client.encrypt(SAMPLES[:50]))
    first, second = client.decrypt(response), client.decrypt(response)
    assert_near(first, dense(SAMPLES[:50]), 0.01)
    assert not np.array_equal(first, second)


def test_files_that_do_not_belong_together_are_refused(program: chet.Program) -> None:
    client, other, server = chet.Client(program), chet.Client(program), chet.Server(program)
    keys, request = server.load_keys(client.eval_keys()), client.encrypt(X)
    response = server.evaluate(keys, request)
    for wrong in [
        lambda: server.load_keys(client.secret_key()),
        lambda: server.evaluate(keys, other.encrypt(X)),
        lambda: server.evaluate(keys, request[:-1]),
        lambda: other.decrypt(response),
        lambda: client.decrypt(response, request=client.encrypt(X)),
        lambda: chet.Client(program, secret_key=b"guess"),
    ]:
        with pytest.raises(chet.MismatchError):
            wrong()
    with pytest.raises(chet.UsageError, match="load_keys"):
        server.evaluate(client.eval_keys(), request)  # type: ignore[arg-type]


def test_a_refused_sample_keeps_its_place_through_the_server(program: chet.Program) -> None:
    client, server, x = chet.Client(program), chet.Server(program), X.copy()
    x[4] = 1e9
    with pytest.raises(chet.RefusedError):
        client.encrypt(x)
    with pytest.warns(chet.RefusalWarning, match="sample 4"):
        request = client.encrypt(x, keep_going=True)
    response = server.evaluate(server.load_keys(client.eval_keys()), request)
    with pytest.warns(chet.RefusalWarning, match="sample 4"):
        y = client.decrypt(response, keep_going=True)
    assert np.isnan(y[4]).all()
    assert_near(np.delete(y, 4, 0), dense(np.delete(X, 4, 0)))


def call(port: int, method: str, route: str, body: Iterator[bytes] | None = None) -> bytes:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(method, route, body, {"Authorization": f"Bearer {TOKEN}"})
        return connection.getresponse().read()


def test_a_client_queries_a_server_and_sends_its_keys_once(program: chet.Program) -> None:
    program.save("model.chet")
    Path("token").write_text(TOKEN)
    client = chet.Client(program.client())
    with serving("model.chet", "--token-file", "token") as port:
        url = f"http://127.0.0.1:{port}"
        for _ in range(2):
            assert_near(client.query(url, X, token=TOKEN), dense(X))
        assert b"chet_key_uploads_total 1\n" in call(port, "GET", "/metrics")
        with pytest.raises(chet.ServerError, match="401"), pytest.warns(chet.Notice, match="guessed"):
            client.query(url, X, token="short")
        streamed = call(port, "POST", "/v1/eval", iter([client.eval_keys(), client.encrypt(X)]))
        assert_near(client.decrypt(streamed), dense(X))
    with pytest.raises(chet.ServerError, match="refused"):
        client.query(url, X, timeout=0.1)


@contextlib.contextmanager
def tls_in_front(port: int, certificate: trustme.LeafCert) -> Iterator[int]:
    """Ends TLS on loopback, and yields the port."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    certificate.configure_cert(context)

    class Tunnel(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with (
                contextlib.suppress(OSError),
                context.wrap_socket(self.request, server_side=True) as outside,
                socket.create_connection(("127.0.0.1", port)) as inside,
            ):
                while True:
                    source = select.select([outside, inside], [], [])[0][0]
                    if not (data := source.recv(1 << 16)):
                        break
                    (inside if source is outside else outside).sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as proxy:
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever).start()
        try:
            yield proxy.server_address[1]
        finally:
            proxy.shutdown()


def test_https_needs_a_certificate_that_is_trusted_and_is_for_the_host(
    program: chet.Program, monkeypatch: pytest.MonkeyPatch
) -> None:
    program.save("model.chet")
    np.save("x.npy", X)
    client, trusted = chet.Client(program), trustme.CA()
    client.save_secret_key("sk")
    client.save_eval_keys("ek")
    trusted.cert_pem.write_to_path("trusted.pem")
    monkeypatch.setenv("SSL_CERT_FILE", "trusted.pem")
    with serving("model.chet") as port:
        with tls_in_front(port, trusted.issue_cert("127.0.0.1")) as front:
            url = f"https://127.0.0.1:{front}"
            tool(f"chet-run query model.chet --server {url} --secret-key sk --eval-keys ek --input x.npy -o y.npy")
            assert_near(np.load("y.npy"), dense(X))
            assert_near(client.query(url, X, eval_keys="ek"), dense(X))
        for wrong in [trustme.CA().issue_cert("127.0.0.1"), trusted.issue_cert("other.invalid")]:
            with tls_in_front(port, wrong) as front, pytest.raises(chet.ServerError, match="certificate"):
                client.query(f"https://127.0.0.1:{front}", X)

"""Stores and work folders under S3 URLs, including failed, interrupted and concurrent writes.

The S3 server is moto's mock, on the loopback interface and with made-up credentials. `ok` and `refused` run the command
line and expect success or an error; `copies` returns a Dataset's counts of the alternate allele.
"""

import gc
import json
import os
import re
import socket
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import COMMAND, copies, dataset, ok, random_calls, refused, table, write_bed, write_vcf
from moto.server import create_backend_app
from s3fs import S3FileSystem
from werkzeug.serving import WSGIRequestHandler, make_server

import bigfam
from bigfam.io.remote import RemotePath
from bigfam.io.stores import genotypes

pytestmark = pytest.mark.slow

KEY_ID, SECRET = "MADEUPKEYID000000000", "made-up-secret-that-opens-nothing"
OLD_CALLS = random_calls(0, 4200, 24)  # two chunks of a store
NEW_CALLS = random_calls(1, 300, 24)  # one chunk
DENIED = ("403 Forbidden", "AccessDenied")
SERVER_ERROR = ("500 Internal Server Error", "InternalError")
URL = "s3://bucket/c.zarr"


class Server:
    """A WSGI application in front of moto that records requests and can inject faults.

    If `fault` is set, it is called with each request, in the form "PUT /bucket/key". If it returns an HTTP status and
    an S3 error code, those are the response. Otherwise moto handles the request.
    """

    def __init__(self):
        self.moto, self.requests, self.fault = create_backend_app("s3"), [], None

    def __call__(self, environ, respond):
        request = f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}"
        self.requests.append(request)
        if not (answer := self.fault and self.fault(request)):
            return self.moto(environ, respond)
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond(answer[0], [("Content-Type", "application/xml")])
        body = f"<Error><Code>{answer[1]}</Code><Message>Not for {KEY_ID}</Message></Error>"
        body = answer[1] if answer[0] == "200 OK" else body
        return [] if request.startswith("HEAD") else [body.encode()]

    def count(self, pattern):
        """Return how many of the recorded requests match a regular expression."""
        return sum(bool(re.search(pattern, request)) for request in self.requests)

    def cut_off_at(self, pattern, nth=1):
        """Refuse every request from the nth match on, which leaves the bucket as if the run had been killed there."""
        self.requests.clear()
        self.fault = lambda _: self.count(pattern) >= nth and DENIED


class QuietHandler(WSGIRequestHandler):
    def log(self, *_):
        pass


@pytest.fixture(scope="module")
def running_server(tmp_path_factory):
    """Start the mock server, point the AWS settings at it alone, and yield it with a client."""
    empty, server = tmp_path_factory.mktemp("aws") / "empty", Server()
    empty.touch()
    listener = make_server("127.0.0.1", 0, server, threaded=True, request_handler=QuietHandler)
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    settings = {
        "AWS_ACCESS_KEY_ID": KEY_ID,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_RETRY_MODE": "legacy",  # the default mode and number of attempts differ between versions of botocore
        "AWS_MAX_ATTEMPTS": "5",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{listener.server_port}",
        **dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), str(empty)),
        "FSSPEC_CONFIG_DIR": str(empty.parent),
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        patch.delitem(fsspec.config.conf, "s3", raising=False)
        S3FileSystem.clear_instance_cache()
        yield server, S3FileSystem(use_listings_cache=False)
        gc.collect()  # remove temporary folders while the server still runs
    S3FileSystem.clear_instance_cache()
    listener.shutdown()
    listener.server_close()


@pytest.fixture
def server(running_server, here, monkeypatch):
    """The mock server, with bigfam's and botocore's waits shortened."""
    monkeypatch.setattr(genotypes, "TOKEN_VALID_SECONDS", 0)
    monkeypatch.setattr("botocore.retryhandler.random", SimpleNamespace(random=lambda: 0.001))
    yield running_server[0]
    running_server[0].fault = None


@pytest.fixture
def s3(server, running_server):
    """Create an empty bucket, and yield an S3 client that is separate from bigfam's."""
    client = running_server[1]
    client.mkdir("bucket")
    server.requests.clear()
    yield client
    server.fault = None
    client.rm("bucket", recursive=True)


@pytest.fixture
def environment(server, monkeypatch):
    """Yield `monkeypatch`, with cached S3 clients dropped so that new ones see changed environment variables."""
    S3FileSystem.clear_instance_cache()
    yield monkeypatch
    S3FileSystem.clear_instance_cache()


def object_names(s3, folder="bucket"):
    """Return the sorted paths of all objects under a folder, relative to it."""
    return sorted(name.removeprefix(f"{folder}/") for name in s3.find(folder))


def contents(location):
    """Return a store's files by name, with the random token in its attributes blanked."""
    files = dict(fsspec.get_mapper(location).items())
    return files | {".zattrs": json.loads(files[".zattrs"]) | {"token": None}}


def store_has_calls(s3, calls):
    """Return whether the store's first chunk holds `calls`. This takes fewer requests than opening the store."""
    return s3.cat("bucket/c.zarr/call_packed/0.0") == write_bed("same.bed", calls[:4096]).read_bytes()[3:]


@pytest.mark.parametrize("url", ["memory://top.zarr", "file://{}/new/c.zarr"])
def test_convert_writes_to_other_fsspec_urls(url, server, here):
    url = url.format(here)
    ok("convert", write_vcf("c.vcf", OLD_CALLS), "--out", url)
    np.testing.assert_array_equal(copies(bigfam.convert(dataset(NEW_CALLS), url)), NEW_CALLS)
    system, path = fsspec.core.url_to_fs(url)
    folder, _, name = path.rpartition("/")
    assert [entry for entry in system.ls(folder, detail=False) if name in entry] == [path]
    system.rm(path, recursive=True)


def test_a_reader_notices_that_the_store_was_replaced(s3, server, monkeypatch):
    opened_dataset = bigfam.convert(write_bed("c.bed", NEW_CALLS), URL)

    def replace_before_a_chunk_is_read(request):
        if request == "GET /bucket/c.zarr/call_packed/0.0":
            server.fault = None
            bigfam.convert(write_bed("other.bed", 2 - NEW_CALLS), URL)

    server.fault = replace_before_a_chunk_is_read
    server.requests.clear()
    monkeypatch.setattr(
        "bigfam.io.stores.publishing.time", SimpleNamespace(sleep=lambda _: server.requests.append("wait"))
    )
    with pytest.raises(bigfam.BigfamError, match="has been replaced since it was opened"):
        copies(opened_dataset)
    steps = ["PUT /bucket/c.zarr/.zattrs", "wait", "PUT /bucket/c.zarr/call_packed/0.0", "PUT /bucket/c.zarr/.zattrs"]
    assert [request for request in server.requests if request in steps] == steps


def test_an_interrupted_write_loses_no_data_and_leaves_no_partial_store_that_opens(s3, server):
    bigfam.convert(write_bed("old.bed", OLD_CALLS), URL)
    assert object_names(s3, "bucket/c.zarr/call_packed") == [".zarray", ".zattrs", "0.0", "1.0"]
    attributes = s3.cat("bucket/c.zarr/.zattrs")
    server.cut_off_at(r"PUT .*\.partial/.*/sample_id/0")
    assert "access was refused" in refused("convert", write_bed("new.bed", NEW_CALLS), "--out", URL)
    server.fault = None
    assert s3.cat("bucket/c.zarr/.zattrs") == attributes and store_has_calls(s3, OLD_CALLS)
    (staging_folder,) = {name.partition("/store/")[0] for name in s3.find("bucket") if "/store/" in name}
    assert "There is no Zarr store" in refused("kinship", f"s3://{staging_folder}/store", "--out", "run")

    server.cut_off_at(r"PUT /bucket/c\.zarr/variant_id/0")
    assert "The new store is whole in" in refused("convert", "new.bed", "--out", URL)
    server.fault = None
    assert "is being written, or the run that wrote it was stopped" in refused("kinship", URL, "--out", "run")
    metadata = [name for name in s3.find("bucket/c.zarr") if name.endswith((".zgroup", ".zarray"))]
    assert not any(b"zarr_format" in s3.cat(name) for name in metadata)

    # The next run completes the copy, even though it then fails for another reason.
    assert "absent.bed does not exist" in refused("convert", "absent.bed", "--out", URL)
    np.testing.assert_array_equal(copies(bigfam.open_genotypes(URL)), NEW_CALLS)
    assert object_names(s3, "bucket/c.zarr/call_packed") == [".zarray", ".zattrs", "0.0"]
    assert all(name.startswith("c.zarr/") for name in object_names(s3))


@pytest.mark.parametrize(
    "trigger", [r"PUT .*\.partial/.*/sample_id/0", r"PUT /bucket/c\.zarr/\.zattrs", r"PUT /bucket/c\.zarr/\.zgroup"]
)
def test_the_later_of_two_concurrent_runs_writes_the_store(trigger, s3, server):
    later_results = []

    def start_another(request):
        if re.search(trigger, request):
            server.fault = None
            later_results.append(bigfam.convert(write_bed("new.bed", NEW_CALLS), URL))

    server.fault = start_another
    with pytest.raises(bigfam.BigfamError, match="A later run has taken over"):
        bigfam.convert(write_bed("old.bed", OLD_CALLS), URL)
    np.testing.assert_array_equal(copies(later_results[0]), NEW_CALLS)
    assert all(name.startswith("c.zarr/") for name in object_names(s3))


@pytest.mark.parametrize("stalled_request", ["PUT", "DELETE"])
def test_a_run_that_stalls_while_removing_a_surplus_chunk_leaves_the_later_store_whole(stalled_request, s3, server):
    bigfam.convert(write_bed("old.bed", OLD_CALLS), URL)

    def start_another(request):
        if request == f"{stalled_request} /bucket/c.zarr/call_packed/1.0":
            server.fault = None
            bigfam.convert("old.bed", URL)  # its second chunk has the same bytes as the one that was to be deleted

    server.fault = start_another
    with pytest.raises(bigfam.BigfamError, match="A later run has taken over"):
        bigfam.convert(write_bed("new.bed", NEW_CALLS), URL)
    np.testing.assert_array_equal(copies(bigfam.open_genotypes(URL)), OLD_CALLS)


def test_a_server_without_conditional_deletes_still_loses_its_surplus_chunks(s3, server):
    bigfam.convert(write_bed("old.bed", OLD_CALLS), URL)
    server.fault = lambda request: request.startswith("DELETE") and ("501 Not Implemented", "NotImplemented")
    bigfam.convert(write_bed("new.bed", NEW_CALLS), URL)
    assert server.count("DELETE") and object_names(s3, "bucket/c.zarr/call_packed") == [".zarray", ".zattrs", "0.0"]


def test_a_store_of_another_program_is_read_by_someone_who_may_not_list_the_bucket(s3, server):
    dataset(NEW_CALLS).to_zarr("c.zarr", consolidated=False, write_empty_chunks=True)
    s3.put("c.zarr", "bucket/c.zarr", recursive=True)
    present = {f"/{name}" for name in s3.find("bucket")}
    server.fault = lambda request: request.split()[1] not in present and DENIED
    np.testing.assert_array_equal(copies(bigfam.open_genotypes(URL)), NEW_CALLS)
    # A refused chunk may be absent or forbidden, so it is not read as the fill value.
    present -= {name for name in present if "variant_position" in name and name.endswith("0")}
    assert "permission to read and list" in refused("kinship", URL, "--out", "run")
    server.fault = lambda _: DENIED
    assert "access was refused" in refused("kinship", URL, "--out", "run")


def test_a_key_that_a_bulk_delete_left_is_noticed(s3, server):
    s3.pipe({"bucket/folder/a": b"", "bucket/folder/b": b""})
    reply = "<DeleteResult><Error><Key>folder/a</Key><Code>AccessDenied</Code></Error></DeleteResult>"
    server.fault = lambda request: request.startswith("POST") and ("200 OK", reply)
    with pytest.raises(bigfam.BigfamError, match="Cannot delete s3://bucket/folder/a"):
        RemotePath("s3://bucket/folder").remove_files(["a", "b"])


def test_the_people_without_genotypes_reach_the_bucket(s3):
    bed = write_bed("c.bed", NEW_CALLS)
    Path("all.fam").write_text(Path("c.fam").read_text() + "f0 grandfather 0 0 1 -9\n")
    ok("convert", bed, "--fam", "all.fam", "--out", URL)
    assert genotypes.open_store(URL).samples.ungenotyped.iid.tolist() == ["grandfather"]


def test_a_store_with_a_missing_chunk_is_not_published(s3, monkeypatch):
    monkeypatch.setattr(genotypes, "write_chunk_row", lambda *_: None)
    assert "call_packed/0.0 was written and is not there" in refused(
        "convert", write_bed("c.bed", NEW_CALLS), "--out", URL
    )
    assert not object_names(s3)


def test_objects_that_bigfam_did_not_write_are_never_replaced_or_deleted(s3):
    other_objects = ["c.zarr.work/packed/mine", "c.zarr2/0", ".c.zarr.partial/mine/0", "data/.zgroup", "file"]
    s3.pipe({f"bucket/{name}": b"{}" for name in other_objects} | {"bucket/m/.zattrs": b'{"bigfam_format": "model"}'})
    ok("convert", write_bed("c.bed", NEW_CALLS), "--out", URL)
    assert "is an input of this run" in refused("convert", URL, "--out", URL)
    s3.pipe("bucket/c.zarr/notes.txt", b"mine")
    before = object_names(s3)
    assert set(other_objects) < set(before)
    for name, message in (("c.zarr", "c.zarr/notes.txt, and"), ("data", "data/.zgroup, and"), ("file", "file, and")):
        assert f"did not write s3://bucket/{message}" in refused("convert", "c.bed", "--out", f"s3://bucket/{name}")
    assert "is a whole bucket" in refused("convert", "c.bed", "--out", "s3://bucket/")
    assert "is a bigfam model store" in refused("convert", "c.bed", "--out", "s3://bucket/m")
    assert object_names(s3) == before


def test_a_killed_run_resumes_from_the_bucket(s3, server, monkeypatch):
    arguments = ["kinship", write_vcf("c.vcf", np.hstack([NEW_CALLS, NEW_CALLS[:, :1]])), "--threads", "1"]
    remote_run = [*arguments, "--out", "remote", "--work-dir", "s3://bucket/work"]

    def kill_at_the_second_checkpoint(_):
        if server.count("PUT /bucket/work/checkpoints") == 2:
            child.kill()

    server.fault = kill_at_the_second_checkpoint
    with subprocess.Popen([*COMMAND, *remote_run]) as child:
        assert child.wait() == -9
    server.fault = None
    ok(*arguments, "--out", "local")
    monkeypatch.setattr("bigfam.engine.reading.importing.write_piece", None)
    assert "came from checkpoints" in ok(*remote_run).out
    assert len(table("remote.kin0")) and table("remote.kin0").equals(table("local.kin0"))
    assert {name.split("/")[1] for name in object_names(s3)} == {"packed"}
    written_files = [*s3.cat(s3.find("bucket")).values(), Path("remote.log").read_bytes()]
    assert not [data for data in written_files if SECRET.encode() in data or KEY_ID.encode() in data]


def test_an_import_resumes_part_by_part(s3, server, small_parts):
    arguments = "convert", write_vcf("c.vcf", OLD_CALLS[:600]), "--out", URL, "--threads", "1"
    server.cut_off_at(r"PUT .*\.npz", nth=3)
    refused(*arguments)
    server.fault = None
    assert "2 passes, tiles or parts came from checkpoints" in ok(*arguments).out
    assert store_has_calls(s3, OLD_CALLS[:600])
    assert all(name.startswith("c.zarr/") for name in object_names(s3))


def test_the_files_of_a_simulation_are_removed_with_its_dataset(s3):
    ds = bigfam.simulate(20, 100, model="fast", work_dir="s3://bucket/work")
    np.testing.assert_array_equal(copies(ds), copies(bigfam.simulate(20, 100, model="fast")))
    assert object_names(s3)
    del ds
    gc.collect()
    assert not object_names(s3)


def test_workers_read_and_write_the_bucket(s3, monkeypatch):
    source, options = write_vcf("c.vcf", NEW_CALLS), {"n_components": 2, "relatives": "none", "prune": False}
    expected = bigfam.pca(source, **options)["sample_score"].values
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, processes=True, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster):
        with monkeypatch.context() as patch:  # fail if the client process decodes, reads or writes any calls
            for name in (
                "engine.reading.importing.write_piece",
                "io.byte_matrix.read_rows",
                "io.stores.genotypes.write_chunk_row",
            ):
                patch.setattr(f"bigfam.{name}", None)
            bigfam.convert(source, URL)
            result = bigfam.pca(source, **options, work_dir="s3://bucket/work")
        # No worker can see memory://, just as workers in a cloud cannot see the client's disk.
        with pytest.warns(bigfam.BigfamWarning, match="A worker cannot see memory://"):
            again = bigfam.convert(source, "again.zarr", work_dir="memory://unshared/work")
    np.testing.assert_allclose(result["sample_score"], expected, atol=1e-8)
    np.testing.assert_array_equal(copies(again), NEW_CALLS)
    assert contents(URL) == contents("again.zarr")


def test_the_store_equals_the_local_one_despite_transient_errors(s3, server):
    # Six failures exceed botocore's retries, so s3fs's own retries are tested too.
    answers = {
        r"PUT .*/store/call_packed/0\.0": [SERVER_ERROR] * 4,
        r"PUT /bucket/c\.zarr/sample_id/0": [("503 Service Unavailable", "SlowDown")] * 6,
        r"GET .*/0\.calls": [("502 Bad Gateway", "BadGateway")],
    }
    server.fault = lambda request: next(
        (queue.pop() for pattern, queue in answers.items() if queue and re.match(pattern, request)), None
    )
    ok("convert", write_vcf("c.vcf", OLD_CALLS), "--out", "local.zarr")
    assert URL in ok("convert", "c.vcf", "--out", URL + "/").out
    assert not any(answers.values())
    stored_files = contents(URL)
    assert stored_files == contents("local.zarr")
    assert object_names(s3) == sorted(f"c.zarr/{name}" for name in stored_files)
    assert not list(Path().glob("s3*"))


@pytest.mark.parametrize(("answer", "tries"), [(SERVER_ERROR, 5), (DENIED, 1)])
def test_persistent_errors_end_the_run(answer, tries, s3, server):
    server.fault = lambda request: request.endswith("call_packed/0.0") and answer
    message = refused("convert", write_bed("c.bed", NEW_CALLS), "--out", URL)
    assert "Cannot write s3://bucket/.c.zarr.partial" in message and KEY_ID not in message
    assert server.count("call_packed/0.0") == tries
    assert not object_names(s3)


def url_errors(url):
    """Return the errors for a URL as the output and as the work folder. Both must come before the input is opened."""
    messages = [
        refused("convert", "absent", "--out", url),
        refused("kinship", "absent", "--out", "a", "--work-dir", url),
    ]
    assert not [text for text in messages if "absent" in text or KEY_ID in text or SECRET in text]
    return messages


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("s3://misspelt/c.zarr", "Cannot write s3://misspelt/c.zarr: there is no bucket misspelt. Create it"),
        ("s3://bucket/c*", "fsspec gives * a meaning"),
        (f"s3://{KEY_ID}:{SECRET}@bucket/c.zarr", "s3://***@bucket/c.zarr holds a password"),
        ("s4://bucket/c.zarr", "Cannot open s4://bucket/c.zarr"),
    ],
)
def test_a_bad_url_is_refused_with_its_cause(url, cause, s3):
    assert all(cause in message for message in url_errors(url))
    assert s3.ls("") == ["bucket"] and not object_names(s3)


def test_invalid_or_missing_credentials_are_reported(s3, server, environment):
    server.fault = lambda _: ("403 Forbidden", "InvalidAccessKeyId")
    assert all(f"{URL}: access was refused. Check the keys" in message for message in url_errors(URL))
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        environment.delenv(name)
    S3FileSystem.clear_instance_cache()
    assert all(f"{URL}: no usable keys were found" in message for message in url_errors(URL))


def test_an_unreachable_endpoint_is_named(environment):
    with socket.socket() as reserved:  # reserve a port, so that nothing else can be listening on it
        reserved.bind(("127.0.0.1", 0))
        environment.setenv("AWS_ENDPOINT_URL", endpoint := f"http://127.0.0.1:{reserved.getsockname()[1]}")
        environment.setenv("AWS_MAX_ATTEMPTS", "1")
        assert all(
            URL in message and endpoint in message and "Check the endpoint" in message for message in url_errors(URL)
        )


def test_a_missing_s3fs_gives_the_install_command(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    assert all("pip install 'bigfam[s3]'" in message for message in url_errors(URL))


def test_commands_other_than_convert_refuse_a_url_as_output(s3, server):
    for command in ("pca", "whiten", "covariance"):
        assert f"{URL} is a URL, and only convert and --work-dir" in refused(command, "absent", "--out", URL)
    with pytest.raises(bigfam.BigfamError, match="is a URL"):
        bigfam.simulate(20, 100, out=URL)
    assert not server.requests and not list(Path().iterdir())


def test_local_runs_do_not_import_fsspec(here):
    code = (
        "import sys; from bigfam.cli.main import bigfam; bigfam(standalone_mode=False); print('fsspec' in sys.modules)"
    )
    arguments = [sys.executable, "-c", code, "convert", write_vcf("c.vcf", NEW_CALLS), "--out", "c.zarr"]
    assert subprocess.run(arguments, capture_output=True, text=True, check=True).stdout.endswith("False\n")

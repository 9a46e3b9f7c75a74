"""The chart, installed on a real API server. There is no node, so no pod runs."""

import base64
import json
import secrets
import subprocess

import pytest

from bscontrol.config import ZmqCell
from tests.kubernetes.chart import EXAMPLE, FOLDER, SIM, board, helm, of_kind, settings_of, site
from tests.manual import ROOT, blocks
from tests.processes import PATIENCE_S, Process, eventually, free_port


def kubectl(*arguments):
    done = subprocess.run(["kubectl", *arguments], capture_output=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def api_server(tmp_path_factory):
    """How kubectl reaches it."""
    folder, port, token = tmp_path_factory.mktemp("cluster"), free_port(), secrets.token_hex()
    clients, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    (folder / "tokens").write_text(f"{token},admin,admin,system:masters\n")
    subprocess.run(["openssl", "genrsa", "-out", folder / "accounts.key"], check=True)
    etcd = f"""etcd --listen-client-urls={clients} --advertise-client-urls={clients}
        --listen-peer-urls={peers}"""
    server = f"""kube-apiserver --etcd-servers={clients} --cert-dir=. --token-auth-file=tokens
        --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={port}
        --endpoint-reconciler-type=none --service-cluster-ip-range=10.96.0.0/16
        --service-account-issuer=tests --service-account-key-file=accounts.key
        --service-account-signing-key-file=accounts.key"""
    with (
        Process(program=etcd.split(), cwd=folder),
        Process(program=server.split(), cwd=folder) as running,
    ):
        running.expect("Serving securely")
        cluster = {
            "server": f"https://127.0.0.1:{port}",
            "certificate-authority": str(folder / "apiserver.crt"),
        }
        yield {
            "clusters": [{"name": "tests", "cluster": cluster}],
            "users": [{"name": "tests", "user": {"token": token}}],
            "current-context": "tests",
        }


@pytest.fixture(autouse=True)
def namespace(api_server, tmp_path, monkeypatch):
    """A new one, which warns of a pod that the strictest security standard would refuse."""
    name = f"site-{secrets.token_hex(4)}"
    context = {"cluster": "tests", "user": "tests", "namespace": name}
    config = api_server | {"contexts": [{"name": "tests", "context": context}]}
    (tmp_path / "kubeconfig").touch(0o600)
    (tmp_path / "kubeconfig").write_text(json.dumps(config))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
    monkeypatch.setenv("KUBECACHEDIR", str(tmp_path / "cache"))
    ready = ["kubectl", "get", "--raw", "/readyz"]
    eventually(lambda: subprocess.run(ready, capture_output=True).returncode == 0)
    kubectl("create", "namespace", name)
    kubectl("label", "namespace", name, "pod-security.kubernetes.io/warn=restricted")


def install(values):
    helm("upgrade", "--install", "bscontrol", FOLDER, values=values)


def stored(kinds="deployments,services,configmaps,persistentvolumeclaims,secrets"):
    items = json.loads(kubectl("get", kinds, "--output", "json"))["items"]
    return {(each["kind"], each["metadata"]["name"]): each for each in items}


def test_the_manuals_commands_give_every_pod_what_it_names(tmp_path):
    (tmp_path / "docker").symlink_to(ROOT / "docker")
    (tmp_path / "site.yaml").write_text(blocks("kubernetes", "yaml")[0], encoding="utf-8")
    script = ["bash", "-ec", blocks("kubernetes", "sh")[0]]
    done = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_S)
    assert (done.returncode, done.stderr) == (0, "")

    objects = stored()
    pod = objects["Deployment", "bscontrol-shard-north"]["spec"]["template"]["spec"]
    tokens = [each["valueFrom"] for each in pod["containers"][0]["env"] if "valueFrom" in each]
    assert len(tokens) == 2
    for token in (each["secretKeyRef"] for each in tokens):
        assert objects["Secret", token["name"]]["data"][token["key"]]
    keys = objects["Secret", pod["volumes"][-1]["secret"]["secretName"]]["data"]
    wanted = EXAMPLE["shards"]["north"]["cells"]["roof"]["curve"].values()
    assert {f"/keys/{name}" for name in keys} == set(wanted)


@pytest.mark.parametrize(
    ("cells", "restarted"),
    [
        ({"a": SIM}, []),
        ({"a": SIM | {"bits": 3}}, ["bscontrol-shard-north"]),
        ({"a": SIM, "new": board()}, ["bscontrol", "bscontrol-shard-north"]),
    ],
    ids=["nothing", "a setting", "a new cell"],
)
def test_an_upgrade_restarts_only_the_pods_that_read_the_change(cells, restarted):
    for north in ({"a": SIM}, cells):
        install(site(north=north, south={"b": SIM}))
    deployments = of_kind(stored(), "Deployment")
    assert [n for n, each in deployments.items() if each["metadata"]["generation"] > 1] == restarted


def test_a_shard_that_is_removed_and_put_back_has_its_volume():
    def volumes():
        claims = of_kind(stored(), "PersistentVolumeClaim")
        assert not any("deletionTimestamp" in each["metadata"] for each in claims.values())
        return {name: each["metadata"]["uid"] for name, each in claims.items()}

    both = site(north={"a": SIM}, south={"b": SIM})
    install(both)
    first = volumes()
    assert len(first) == 2

    install(site(north={"a": SIM}))
    assert ("Deployment", "bscontrol-shard-south") not in stored()
    assert volumes() == first
    helm("uninstall", "bscontrol")
    assert volumes() == first
    install(both)
    assert volumes() == first


def test_ten_thousand_cells_take_half_of_what_a_release_may(tmp_path):
    """A ConfigMap takes at most 1 MiB, as does the Secret in which Helm keeps a release."""

    def cells(shard):
        return {
            f"cell-{shard}-{n}": board(f"b{shard}-{n}.site", feed=f"tcp://*:{6000 + n}")
            for n in range(25)
        }

    install(site(**{f"s{shard}": cells(shard) for shard in range(400)}))
    objects = stored("configmaps,secrets")
    (release,) = of_kind(objects, "Secret").values()
    assert len(base64.b64decode(release["data"]["release"])) < 2**19
    assert len(json.dumps(objects["ConfigMap", "bscontrol"])) < 2**19
    read = settings_of(objects, "bscontrol-shard-s39", tmp_path).cells
    assert [type(cell) for cell in read.values()] == [ZmqCell] * 25

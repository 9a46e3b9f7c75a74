"""A rendered chart under `podman kube play`, in the network namespace of `tests/hil/run`.

Podman has no Services. Each pod gets a fixed address, and each Service's name is given that of the
Deployment that it selects.
"""

import io
import json
import os
import re
import secrets
import subprocess
import tarfile
from base64 import b64encode
from contextlib import contextmanager
from ipaddress import ip_address

import httpx
import yaml

from tests.hil.containers import engine
from tests.kubernetes.chart import of_kind, pod_of, render, selected
from tests.processes import PATIENCE_S, eventually

RELEASE = "bscontrol-kube"  # also the start of the name of all that Podman is given
HOST = "10.89.77.1"  # the namespace itself, as the pods see it
ROUTER_IMAGE = f"localhost/{RELEASE}-nginx:test"
TOKEN_SECRET = f"{RELEASE}-tokens"
TOKENS = {"token": secrets.token_hex(), "read-token": secrets.token_hex()}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def shard(name):
    return f"{RELEASE}-shard-{name}"


class Site:
    def __init__(self, values, secret_files, folder):
        ours = {
            "image": os.environ["HIL_IMAGE"],
            "imagePullPolicy": "Never",
            "tokenSecret": TOKEN_SECRET,
            "router": {"image": ROUTER_IMAGE, "replicas": 1},
        }
        self.values = ours | values
        self.objects = render(self.values, RELEASE)
        self.secrets = {TOKEN_SECRET: TOKENS} | secret_files
        self._folder = folder
        self._addresses = {}
        self.url = f"http://{self.address(RELEASE)}:8000"

    def address(self, deployment):
        fresh = str(ip_address(HOST) + 1 + len(self._addresses))
        return self._addresses.setdefault(deployment, fresh)

    def behind(self, service):
        (deployment,) = selected(self.objects, self.objects["Service", service]["spec"]["selector"])
        return self.address(deployment)

    def play(self, name, suffix="", **changed_values):
        """Start a Deployment. A copy with a suffix has an address and volumes of its own."""
        objects = render(self.values | changed_values, RELEASE)
        config, deployment = documents = [objects["ConfigMap", name], objects["Deployment", name]]
        config["metadata"]["name"] += suffix
        deployment["metadata"]["name"] = name = name + suffix
        pod = deployment["spec"]["template"]["spec"]
        pod["hostAliases"] = [
            {"ip": self.behind(service), "hostnames": [service]}
            for service in of_kind(self.objects, "Service")
        ]
        (container,) = pod["containers"]
        del container["ports"]  # Podman would publish them, and they would clash
        for part in pod["volumes"] + container["volumeMounts"]:
            part["name"] = f"{name}-{part['name']}"  # or all pods would share one emptyDir
        for volume in pod["volumes"]:
            if "configMap" in volume:
                volume["configMap"]["name"] += suffix
            if claim := volume.get("persistentVolumeClaim"):
                assert ("PersistentVolumeClaim", claim["claimName"]) in self.objects
                claim["claimName"] += suffix
            if secret := volume.pop("secret", None):  # Podman 4.3 leaves its files in base64
                volume["configMap"] = named = {"name": secret["secretName"]}
                files = {"metadata": dict(named), "data": self.secrets[named["name"]]}
                documents.append({"apiVersion": "v1", "kind": "ConfigMap", **files})
        address = self.address(name)
        # The same hardware address each time, or neighbours would call the last pod's for a while.
        hardware = f"02:00:{ip_address(address).packed.hex(':')}"
        options = f"--network={RELEASE}", f"--ip={address}", f"--mac-address={hardware}"
        engine("kube", "play", *options, self._file(yaml.safe_dump_all(documents)))

    def store_tokens(self):
        encoded = {key: b64encode(token.encode()).decode() for key, token in TOKENS.items()}
        engine("secret", "create", TOKEN_SECRET, self._file(json.dumps(encoded)))

    def _file(self, text):
        path = self._folder / "for-podman"
        path.write_text(text)
        return path

    def container(self, name):
        (found,) = engine("ps", "-aq", f"--filter=name=^{name}-pod").stdout.split()
        return found

    def inspect(self, name):
        return json.loads(engine("inspect", self.container(name)).stdout)[0]

    def delete(self, name):
        """With no warning, as when its node fails. Only its volume stays."""
        engine("kill", self.container(name))
        engine("pod", "rm", "--force", "--time=0", self.inspect(name)["Pod"])

    def passes(self, name, probe):
        """Ask as the kubelet would."""
        (container,) = pod_of(self.objects, name)["containers"]
        request = container[probe]["httpGet"]
        return answers(self.port_url(name, request["port"]) + request["path"])

    def wait_for(self, name):
        container = self.container(name)

        def ready():
            state = engine("inspect", "--format={{.State.Status}} {{.RestartCount}}", container)
            assert state.stdout.split() == ["running", "0"], engine("logs", container)
            return self.passes(name, "readinessProbe")

        eventually(ready)

    def port_url(self, name, port_name):
        (container,) = pod_of(self.objects, name)["containers"]
        (port,) = (each for each in container["ports"] if each["name"] == port_name)
        return f"http://{self.address(name)}:{port['containerPort']}"

    def client(self, url=None):
        headers = bearer(TOKENS["token"])
        options = {"headers": headers, "timeout": PATIENCE_S, "trust_env": False}
        return httpx.Client(base_url=url or self.url, **options)


def answers(url):
    try:
        return httpx.get(url, timeout=5, trust_env=False, verify=False).status_code == 200
    except httpx.TransportError:
        return False


@contextmanager
def running(values, folder, secret_files=None):
    """Every Deployment, once each passes its readiness probe."""
    assert os.environ.get("HIL_ISOLATED"), "run `make shard-test`, with Podman and as root"
    site = Site(values, secret_files or {}, folder)
    remove_everything()  # of a run that was killed
    try:
        import_nginx()
        engine("network", "create", "--disable-dns", f"--subnet={HOST}/24", RELEASE)
        site.store_tokens()
        deployments = of_kind(site.objects, "Deployment")
        for name in deployments:
            site.play(name)
        for name in deployments:
            site.wait_for(name)
        yield site
    finally:
        remove_everything()


def import_nginx():
    """An image of the program in NGINX and its libraries, since no registry may be in reach."""
    program = os.environ["NGINX"]
    libraries = re.findall(r"/\S+", subprocess.check_output(["ldd", program], text=True))
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w", dereference=True) as archive:
        archive.add(program, "usr/sbin/nginx")
        for library in libraries:
            archive.add(library)
    command = ["podman", "import", "--quiet", "--change=ENV PATH=/usr/sbin", "-", ROUTER_IMAGE]
    subprocess.run(command, input=packed.getvalue(), stdout=subprocess.DEVNULL, check=True)


def ours(*listing):
    return [name for name in engine(*listing).stdout.split() if name.startswith(RELEASE)]


def remove_everything():
    for kind, *options in ("pod", "--force", "--time=0"), ("volume",), ("secret",), ("network",):
        if names := ours(kind, "ls", "--format={{.Name}}"):
            engine(kind, "rm", *options, *names)
    engine("rmi", "--ignore", ROUTER_IMAGE)

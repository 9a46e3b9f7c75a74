"""The containers of the stack, through the commands that Docker and Podman share."""

import json
import os
import subprocess

from tests.processes import PATIENCE_S


def engine(*arguments, check=True):
    done = subprocess.run(
        [os.environ["HIL_ENGINE"], *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert not (check and done.returncode), f"{arguments} failed:\n{done.stdout}{done.stderr}"
    return done


class Container:
    def __init__(self, project, service):
        labels = {"project": project, "service": service}
        filters = [f"--filter=label=com.docker.compose.{k}={v}" for k, v in labels.items()]
        (self.id,) = engine("ps", "--all", "--quiet", *filters).stdout.split()

    def do(self, *verb):
        return engine(*verb, self.id)

    def run(self, *command):
        return engine("exec", self.id, *command, check=False)

    def inspect(self):
        return json.loads(self.do("inspect").stdout)[0]

    def health(self):
        """Run the image's health check now. Without systemd, Podman has no timer that would."""
        kind, *command = self.inspect()["Config"]["Healthcheck"]["Test"]
        assert kind == "CMD"
        return self.run(*command)

    def revive(self):
        state = self.inspect()["State"]
        if state["Paused"]:
            self.do("unpause")
        elif not state["Running"]:
            self.do("start")

"""A multicast scheduler: tracked groups take turns, members come and go, and a group that misses
its target is split.

Start `bscontrol serve`, then run `python examples/scheduler.py [TARGET_SNR_DB]`. It reads
BSCONTROL_URL and BSCONTROL_TOKEN.
"""

import itertools
import os
import sys
import time

from bscontrol.client import DEFAULT_URL, Cell, Client, ClientError, ServiceError
from bscontrol.models import Group

PREFIX = "slot-"  # of the groups that are this scheduler's
SLOT_S = 0.02


class Scheduler:
    """The service holds the groups, so a scheduler that restarts carries on with them."""

    def __init__(self, cell: Cell, target_snr_db: float) -> None:
        self.cell, self.target_snr_db = cell, target_snr_db

    def groups(self) -> list[Group]:
        return [group for group in self.cell.groups() if group.name.startswith(PREFIX)]

    def frame(self, audience: list[str]) -> None:
        self.dismiss_all_but(audience)
        members = {user for group in self.groups() for user in group.users}
        if newcomers := [user for user in audience if user not in members]:
            self.admit(newcomers)
        for group in self.groups():
            if group.min_snr_db is None or group.min_snr_db < self.target_snr_db:
                self.split(group)
        for group in self.groups():
            self.cell.activate(group.name)  # one board command, and no probes
            print(f"{group.name} on air: {', '.join(group.users)} at {group.min_snr_db} dB")
            time.sleep(SLOT_S)  # the group's data is sent here

    def dismiss_all_but(self, audience: list[str]) -> None:
        for group in self.groups():
            leavers = [user for user in group.users if user not in audience]
            if leavers == group.users:
                self.cell.delete_group(group.name)
            else:
                for user in leavers:
                    self.cell.leave(group.name, user)

    def admit(self, users: list[str]) -> None:
        """Each joins the group that stays best with it. The others get slots of their own."""
        self.measure(users)
        homeless = []
        for user in users:
            groups = self.groups()
            candidates = [[*group.users, user] for group in groups]
            designs = self.cell.design(*candidates).groups if groups else []
            options = [
                (design.slots[0].min_snr_db, group.name)
                for group, design in zip(groups, designs, strict=True)
                if design.users[-1].status == "served"
                and design.slots[0].min_snr_db >= self.target_snr_db
            ]
            if options:
                print(f"{user} joins {self.cell.join(max(options)[1], user).name}")
            else:
                homeless.append(user)
        if homeless:
            self.place(homeless)

    def split(self, group: Group) -> None:
        self.measure(group.users)
        (whole,) = self.cell.design(group.users).groups
        costliest = max(whole.users, key=lambda user: user.cost_db or 0)
        blame = f"; {costliest.id} costs it {costliest.cost_db} dB" if costliest.cost_db else ""
        print(f"{group.name} misses its target{blame}")
        self.cell.delete_group(group.name)
        self.place(group.users)

    def place(self, users: list[str]) -> None:
        """Make a tracked group of each of the fewest slots that serve these users."""
        (design,) = self.cell.design(users, target_snr_db=self.target_snr_db).groups
        taken = {group.name for group in self.groups()}
        names = (name for n in itertools.count(1) if (name := f"{PREFIX}{n}") not in taken)
        for slot, name in zip(design.slots, names, strict=False):
            self.cell.set_group(name, slot.users, track=True, if_absent=True)
        for user in design.left_out:
            print(f"{user.id} waits: {user.reason}")

    def measure(self, users: list[str]) -> None:
        try:
            self.cell.train(users, reuse=True, apply=False)
        except ServiceError as error:  # whoever stays unknown is left out of the design
            print(f"not measured: {error}")


def demonstrate(cell: Cell, target_snr_db: float) -> None:
    scheduler = Scheduler(cell, target_snr_db)
    users = [user.id for user in cell.train(apply=False).users]
    for number, audience in enumerate([users[:-1], users, users[1:], users], 1):
        print(f"frame {number}")
        scheduler.frame(audience)
    scheduler.target_snr_db += 3
    print(f"frame 5, at a faster rate that needs {scheduler.target_snr_db} dB")
    scheduler.frame(users)


if __name__ == "__main__":
    url, token = os.environ.get("BSCONTROL_URL", DEFAULT_URL), os.environ.get("BSCONTROL_TOKEN")
    try:
        with Client(url, token=token) as client:
            demonstrate(client.cell(), float(sys.argv[1]) if sys.argv[1:] else 29.0)
    except ClientError as error:
        sys.exit(f"error: {error}")

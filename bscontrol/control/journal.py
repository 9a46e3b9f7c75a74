"""Tells the world what a cell did: storage, events, metrics and the log."""

import logging
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence

from bscontrol.control import documents
from bscontrol.control.context import Context
from bscontrol.models import Round, RoundUser
from bscontrol.plans.plan import UserOutcome
from bscontrol.plans.recording import Recording
from hw_drivers.background import survived
from hw_drivers.limits import MAX_CELL_USERS

log = logging.getLogger(__name__)


class Journal:
    def __init__(self, cell: str, context: Context) -> None:
        self._cell = cell
        self._context = context
        self._updates = context.metrics.tracking_updates.labels(cell)
        self._lost: OrderedDict[str, None] = OrderedDict()

    @survived("the journal")
    def round(self, done: Round, recording: Recording) -> None:
        context, metrics = self._context, self._context.metrics
        context.store.record(done, recording)
        context.events.publish(self._cell, "round", done)
        self._follow(done.users)
        metrics.rounds.labels(self._cell, done.method, done.status).inc()
        metrics.round_seconds.labels(self._cell).observe(done.timing_ms.total / 1000)
        if done.applied and done.min_snr_db is not None:
            metrics.min_snr_db.labels(self._cell).set(done.min_snr_db)
        log.info(
            "round",
            extra={
                "cell": self._cell,
                "round": done.id,
                "group": done.group,
                "status": done.status,
                "method": done.method,
                "min_snr_db": done.min_snr_db,
                "probes": done.probes,
                "total_ms": done.timing_ms.total,
            },
        )

    def aborted(self, round_id: int, method: str, error: Exception) -> None:
        self._context.metrics.rounds.labels(self._cell, method, "error").inc()
        fields = {"cell": self._cell, "round": round_id, "detail": str(error)}
        log.warning("round aborted", extra=fields)

    def tracked(
        self, groups: Mapping[str, Iterable[UserOutcome]], probes: int, all_served: bool
    ) -> None:
        """While nobody is or was lost, the members are gone through only if an event is written."""
        self._updates.inc()
        for group, users in groups.items():
            if all_served and not self._lost:
                self._snr(group, users, probes)
            elif members := list(users):
                self._snr(group, members, probes)
                self._follow(members)

    def tracking_failed(self, cause: str, detail: str | None) -> None:
        """`detail` is None if the log has been told already."""
        self._context.metrics.tracking_failures.labels(self._cell, cause).inc()
        if detail is not None:
            log.warning("tracking failed", extra={"cell": self._cell, "detail": detail})

    def _snr(self, group: str, users: Iterable[UserOutcome], probes: int) -> None:
        data = {"group": group, "users": map(_document, users), "probes": probes}
        self._context.events.publish(self._cell, "snr", data)

    def _follow(self, users: Sequence[RoundUser | UserOutcome]) -> None:
        for user in users:
            served, was_lost = user.status == "served", user.id in self._lost
            if served and was_lost:
                del self._lost[user.id]
                self._context.events.publish(self._cell, "user_back", _document(user))
            elif not served and not was_lost:
                self._lost[user.id] = None
                if len(self._lost) > MAX_CELL_USERS:
                    self._lost.popitem(last=False)
                self._context.events.publish(self._cell, "user_lost", _document(user))


def _document(user: RoundUser | UserOutcome) -> RoundUser:
    return user if isinstance(user, RoundUser) else RoundUser(**documents.user_fields(user))

"""Probe users who are in doubt, in steps, until each is known well enough.

On a slow board, a user may walk out of its beam while the others are being found. The first step
then repeats some probes to see who moves, and those are estimated last, from fresh readings alone.
"""

from bscontrol.model.user import User
from bscontrol.plans.aims import aim_at
from bscontrol.plans.fitting import doubt, refit
from bscontrol.plans.motion import Sighting, lead, sighting
from bscontrol.plans.plan import Plan
from bscontrol.plans.repeats import REPEATED, Search, examine, send_with_repeats
from bscontrol.plans.screening import too_faint, vanished
from bscontrol.plans.search import short_search
from bscontrol.plans.survey import Survey
from bscontrol.plans.timing import horizon, walking_speed
from hw_drivers.array import Codes

FEWEST_AIMED = 12
_MOST_STEPS = 5  # for a user whom paths fit
_MOST_STALLS = 2
_NOTHING_FITS = 0.08  # of the power, left unexplained by a covariance
_WORTH_A_SHARE = 0.4  # a doubt that would not cause a sweep, but joins one


class Refinement:
    """`reserve` probes are left for the check."""

    def __init__(
        self, survey: Survey, searched: Codes, estimators: list[str], reserve: int, slow: bool
    ) -> None:
        self._survey = survey
        self._search = Search(searched, 0)
        self._estimators = estimators
        self._reserve = reserve
        self._slow = slow
        self._steps = 0
        self._movers: dict[User, Sighting] = {}  # with where each was before it moved

    @property
    def is_stale(self) -> bool:
        """Whether users move about as fast as more probes would find them."""
        return bool(self._movers)

    def estimate(self, users: list[User], quick: bool) -> None:
        """After a quick sweep, only the first estimator runs."""
        refit(self._survey, users, self._estimators[:1] if quick else self._estimators)
        self._survey.leave_out(too_faint(users))

    def refine(self, doubted: list[User]) -> Plan[None]:
        """`doubted` are users whose check was not as predicted."""
        survey = self._survey
        if doubted:
            yield from self._step(doubted, question=True)
        elif self._slow and survey.users:
            yield from self._step(survey.users, question=True)
        # A short list shows one path, and no sign of others.
        elif listing := [u for u in survey.users if u.receiver.listed and not u.remembered]:
            yield from self._step(listing)
        known_at = survey.probed
        while self._room > 0:
            doubts = {user: doubt(survey, user) for user in survey.users if self._may_gain(user)}
            if max(doubts.values(), default=0) <= 1:
                break
            unsure = [user for user in doubts if doubts[user] > _WORTH_A_SHARE]
            yield from self._step(unsure, question=self._slow and any(u.misfit for u in unsure))
        if movers := [user for user in self._movers if user in survey.users]:
            yield from self._catch_up(movers, survey.probed - known_at > horizon(survey.task))

    @property
    def _room(self) -> int:
        return self._survey.spare - self._reserve

    def _may_gain(self, user: User) -> bool:
        if user.misses or user.remembered or user.stalls >= _MOST_STALLS or user in self._movers:
            return False
        estimator = self._estimators[-1] if user.misfit else user.estimator
        return self._steps < _MOST_STEPS or estimator != "multipath"

    def _step(self, users: list[User], question: bool = False) -> Plan[None]:
        """Aim a sweep at these users, as far as the budget allows, and estimate them anew."""
        survey = self._survey
        heavy = any(user.misfit or user.estimate.paths is None for user in users)
        if heavy:  # where paths fail one user, they may have fitted another by chance
            others = [user for user in survey.users if not (user.misses or user.remembered)]
            users = [*dict.fromkeys(users + others)]
        users = [user for user in users if user not in self._movers]
        testing = [user for user in users if question or self._needs_test(user)]
        if self._room < REPEATED + FEWEST_AIMED:
            testing = []
        usual = max(FEWEST_AIMED, min(4 * len(users), 256), survey.probed // 4)
        count = min(usual, self._room - REPEATED * bool(testing))
        # The last sweep that there is room for is followed by every estimator.
        quick = not (heavy or testing) and self._room > count
        self._steps += 1
        if count > 0:
            began, beams, moved = survey.probed, aim_at(survey, users, count), []
            if testing:
                moved = yield from self._test(testing, beams)
            else:
                yield from survey.sweep(beams, "refine", 2, quick)
            survey.leave_out(vanished(survey, beams, began))
            if any(user in survey.users for user in moved):
                yield from self._search_again(moved)
        users = [user for user in users if user in survey.users]
        self.estimate([user for user in users if user not in self._movers], quick)

    def _needs_test(self, user: User) -> bool:
        """Whether it matters yet that the receiver may not be as it is taken to be."""
        estimate, task = user.estimate, self._survey.task
        if user.receiver.tested:  # a few repeats can agree by chance, but then nothing fits
            left = (estimate.noise - 2 * user.receiver.noise) * task.array.elements
            return estimate.paths is None and left > _NOTHING_FITS * estimate.power
        odd = user.misfit or (estimate.paths is None and task.typical is None)
        return bool(odd or self._steps > 2)

    def _test(self, users: list[User], beams: Codes) -> Plan[list[User]]:
        """Send `beams` with some repeats. Returns the users who must be searched for again."""
        survey, began = self._survey, self._survey.probed
        unsteady = yield from send_with_repeats(survey, self._search, users, beams)
        if not self._slow:
            return (yield from examine(survey, self._search, unsteady, began, self._reserve))
        self._search = Search(beams, began)  # aimed beams show a weak user's move best
        for user in users:
            user.speed = walking_speed(survey.task) * (user in unsteady)
        movers = [*unsteady]
        for user in movers:
            self._movers[user] = sighting(user, began)
            survey.forget(user, began)
        refit(survey, movers, self._estimators[:1])
        return []

    def _search_again(self, users: list[User]) -> Plan[None]:
        survey = self._survey
        for user in users:
            user.start_afresh()
        if self._room >= FEWEST_AIMED:
            self._search = Search(short_search(survey.task, self._room)[0], survey.probed)
            yield from survey.sweep(self._search.beams, "search")

    def _catch_up(self, movers: list[User], lost: bool) -> Plan[None]:
        survey, first = self._survey, self._estimators[:1]
        if lost and self._room >= 2 * FEWEST_AIMED:
            for user in movers:
                survey.forget(user, survey.probed)
            yield from self._search_again(movers)
            refit(survey, movers, first)
        if self._room >= FEWEST_AIMED:
            began = survey.probed
            yield from survey.sweep(aim_at(survey, movers, FEWEST_AIMED), "refine", 2)
            for user in movers:
                survey.forget(user, began - REPEATED)
            refit(survey, movers, first)
        for user in movers:
            lead(survey.task, user, self._movers[user], survey.probed)

"""Where decoded frames go, for `decode` and `serve` alike: the store, then the live outputs and the page."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from lzn.pipeline.deduplicate.across_gateways import CLOCK_UNCERTAINTY_S
from lzn.pipeline.deduplicate.recent import RecentFrames
from lzn.pipeline.receiver.failure_budget import FailureBudget
from lzn.pipeline.records import Batch, HealthRecord, Reception, Site

from .live.fan_out import Destinations, Outputs
from .payloads.interpreter import Interpreter
from .payloads.keys import Keys
from .web.live_state import LiveState

if TYPE_CHECKING:
    from .parquet.store import Store


@dataclass(frozen=True, slots=True)
class Wanted:
    """This says what is to become of the frames."""

    destinations: Destinations = field(default_factory=Destinations)
    store: str | None = None
    keep_days: int | None = None
    uncertainty_s: float | None = None  # between the gateways' clocks; by default, as the store has it
    keys: Keys = field(default_factory=Keys)


class Delivery:
    """This hands results to the store, the page and the live outputs.

    If it is `live`, nothing holds its caller up but the journal's write. A pipe may be live, but can wait.

    With `once`, a reception that was delivered in the last minutes, even by an earlier run, is not delivered again.
    `progress` is told how far a migration of the store has come.
    """

    def __init__(
        self, wanted: Wanted, live_state: LiveState | None, *, live: bool, piped: bool = False, once: bool = False,
        progress: Callable[[float], None] = lambda _: None,
    ) -> None:  # fmt: skip
        self._live_state = live_state
        self._once = once
        self._sites = dict[str, Site]()
        self._recent = RecentFrames(wanted.uncertainty_s or CLOCK_UNCERTAINTY_S, live or piped)
        self._budget = FailureBudget()
        self._interpreter = Interpreter()
        self.store: Store | None = None
        self.closing_s = math.inf  # for which `close` waits for the store
        with contextlib.ExitStack() as stack:
            if wanted.store:
                from .parquet import store  # a plain decode needs no Arrow

                self.store = opened = store.Store(wanted.store, wanted.keep_days, wanted.uncertainty_s, progress)
                stack.callback(lambda: opened.close(self.closing_s))
                self._recent.remember(opened.recent() if once else ())
            self._take_keys(wanted.keys)
            self._outputs = stack.enter_context(contextlib.closing(Outputs(wanted.destinations, live, piped)))
            self.close = stack.pop_all().close

    @property
    def dropped(self) -> int:
        """Return the number of receptions that did not reach a live output."""
        return self._outputs.dropped

    def take(self, batch: Batch, is_stale: Callable[[Reception], bool] = lambda _: False) -> list[Reception]:
        """Return the receptions that were delivered. They are in the journal before any output has them.

        One that `is_stale` has waited out an outage, and is not forwarded to a network server.
        """
        delivered = self._recent.remember(batch.receptions) if self._once else batch.receptions
        if self.store and batch:
            self.store.write(delivered, self._budget.admit(batch.failures), batch.gaps)
        self._outputs.write(map(self._interpreter, delivered), is_stale)
        if self._live_state:
            self._live_state.box(delivered)
        return delivered

    def note(self, health_records: Iterable[HealthRecord], online: Collection[str]) -> None:
        """Take how the gateways are doing, and the names of those that are sending samples."""
        if self.store:
            self.store.write(health_records=health_records)
        self._outputs.maintain(online)

    def place(self, sites: Mapping[str, Site]) -> None:
        """Store where the gateways stand.

        Only a site that is new to this writer is stored, so that another writer's change to the rest is kept.
        """
        changed = {name: site for name, site in sites.items() if self._sites.get(name) != site}
        self._sites = dict(sites)
        if self.store:
            self.store.write(sites=changed)

    def reload(self, wanted: Wanted) -> None:
        """Take up other keys, and what is said of each gateway."""
        self._take_keys(wanted.keys)
        self._outputs.reload(wanted.destinations)

    def _take_keys(self, keys: Keys) -> None:
        if self._live_state and self.store:
            self._live_state.asker.use(self.store.location.full_address, keys)
        if keys != self._interpreter.keys:
            self._interpreter = Interpreter(keys)
            if self.store:
                from .parquet.reading import follow_joins

                follow_joins(self.store.location, self._interpreter)

"""A strategy as the engine holds it: with its identity, and ready to be sent to a worker."""

import copy
import pickle
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import lru_cache
from typing import Any

from twopass.contract.strategies import PerAssetStrategy, Strategy
from twopass.errors import StrategyError
from twopass.plugins.identity import Identity
from twopass.plugins.libraries import is_library
from twopass.plugins.local_modules import SourceFinder, visible
from twopass.plugins.shipping import Unpacked, pack, sources_to_import, unpack


class Plugin:
    """A strategy that behaves the same in this process and on a worker.

    Attributes:
        digest: It covers the options, the code and the inputs. Where there are `doubts` that it
            covers everything, it is new each time, so that no stored fit is reused.
        first_pass_digest: It covers what `fit` alone depends on.
        is_shipped: Whether all of its code comes with twopass or is a library's.
    """

    def __init__(self, strategy: Strategy) -> None:
        self.label = type(strategy).__name__
        self._token = uuid.uuid4().hex
        self._payloads: tuple[bytes, ...] = ()
        self._identity = identity = Identity(strategy)
        self._here: Unpacked | None = Unpacked(
            strategy, identity.modules, sources_to_import(identity)
        )
        self.reasons_to_refit = identity.doubts
        self.has_own_code = bool(identity.namespaces)
        self.digest = self.first_pass_digest = self._token if self.reasons_to_refit else identity.digest
        if isinstance(strategy, PerAssetStrategy) and not self.reasons_to_refit:
            first_pass = strategy.first_pass_identity()
            if first_pass is not strategy:
                self.first_pass_digest = Identity(first_pass).digest

    @property
    def strategy(self) -> Any:
        """For reading its options. Call its methods on `running`."""
        return self._unpacked().strategy

    @contextmanager
    def running(self) -> Iterator[Any]:
        """A copy for one step, since an option that is fitted in place must not carry over."""
        unpacked = self._unpacked()
        finder = SourceFinder(unpacked.sources).importing() if unpacked.sources else nullcontext()
        with visible(unpacked.modules), finder:
            try:
                strategy = copy.deepcopy(unpacked.strategy)
            except Exception as error:
                raise StrategyError(
                    f"The options of {self.label} cannot be copied: {error}"
                ) from error
            yield strategy

    def packed(self) -> tuple[bytes, ...]:
        """Its own code by value. An installed package's also by name, should that fail."""
        if not self._payloads:
            namespaces = self._identity.namespaces.values()
            by_name: tuple[bytes, ...] = ()
            if namespaces and all(is_library(n.name, n.values.get("__file__")) for n in namespaces):
                with suppress(Exception):
                    by_name = (pickle.dumps((Unpacked(self.strategy, {}, {}), [])),)
            try:
                self._payloads = (pack(self.strategy, self._identity), *by_name)
            except Exception as error:
                if not by_name:
                    raise StrategyError(
                        f"{self.label} cannot be sent to a worker: {error}. Create that object "
                        "inside the method that uses it."
                    ) from error
                self._payloads = by_name
        return self._payloads

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_payloads": self.packed(), "_identity": None, "_here": None}

    def _unpacked(self) -> Unpacked:
        if self._here is None:
            try:
                self._here = _unpack_once(self._token, self._payloads)
            except Exception as error:
                raise StrategyError(
                    f"{self.label} cannot be loaded on a worker: {type(error).__name__}: {error}"
                ) from error
        return self._here


@lru_cache(maxsize=32)
def _unpack_once(token: str, payloads: tuple[bytes, ...]) -> Unpacked:
    """The token keeps one run's globals from the next run."""
    for payload in payloads[:-1]:
        with suppress(Exception):
            return unpack(payload)
    return unpack(payloads[-1])

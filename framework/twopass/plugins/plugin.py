"""A strategy or a score as the engine holds it: with its identity, and ready for a worker."""

import copy
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import lru_cache
from typing import Any

from twopass.contract.options import Options
from twopass.contract.strategies import PerAssetStrategy
from twopass.errors import StrategyError
from twopass.plugins.identity import Identity
from twopass.plugins.libraries import is_library
from twopass.plugins.local_modules import SourceFinder, visible
from twopass.plugins.shipping import Unpacked, pack, pack_by_name, sources_to_import, unpack


class Plugin:
    """A strategy or a score that behaves the same in this process and on a worker.

    Attributes:
        label: The name of its class, for messages.
        digest: It covers the options, the code and the inputs. Where there are `reasons_to_refit`
            it is new each time, so that no fit is reused or shared.
        first_pass_digest: It covers only what `prepare` and `fit` depend on.
        reasons_to_refit: Why a digest of it might miss a change. Each can follow the word "since".
        has_own_code: Whether any of its code is an author's, and not twopass's or a library's.
    """

    def __init__(self, strategy: Options) -> None:
        identity = Identity(strategy)
        self.label = type(strategy).__name__
        self.reasons_to_refit = identity.reasons_to_refit
        self.has_own_code = bool(identity.namespaces)
        self._identity = identity
        self._token = uuid.uuid4().hex
        self._payloads: tuple[bytes, ...] = ()
        self._loaded: Unpacked | None = Unpacked(
            strategy, identity.modules, sources_to_import(identity)
        )
        self.digest = self._token if self.reasons_to_refit else identity.digest
        self.first_pass_digest = self._digest_of_first_pass(strategy)

    @property
    def strategy(self) -> Any:
        """The strategy or the score, for reading its options. Call its methods on `running`."""
        return self._load().strategy

    @contextmanager
    def running(self) -> Iterator[Any]:
        """Give a copy for one step, since an option that is fitted in place must not carry over."""
        loaded = self._load()
        finder = SourceFinder(loaded.sources).importing() if loaded.sources else nullcontext()
        with visible(loaded.modules), finder:
            try:
                strategy = copy.deepcopy(loaded.strategy)
            except Exception as error:
                raise StrategyError(
                    f"The options of {self.label} cannot be copied: {error}"
                ) from error
            yield strategy

    def packed(self) -> tuple[bytes, ...]:
        """Return it as bytes, in each of the forms that a worker is to try, in order.

        The first form holds the author's code. An installed package can also travel by name.
        """
        if self._payloads:
            return self._payloads
        by_name = []
        if self._is_installed_package():
            with suppress(Exception):
                by_name.append(pack_by_name(self.strategy))
        try:
            self._payloads = (pack(self.strategy, self._identity), *by_name)
        except Exception as error:
            if by_name:
                self._payloads = tuple(by_name)
            elif isinstance(error, StrategyError):
                raise
            else:
                raise StrategyError(
                    f"{self.label} cannot be sent to a worker: {error}. Create that object "
                    "inside the method that uses it."
                ) from error
        return self._payloads

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_payloads": self.packed(), "_identity": None, "_loaded": None}

    def _digest_of_first_pass(self, strategy: Options) -> str:
        if self.reasons_to_refit or not isinstance(strategy, PerAssetStrategy):
            return self.digest
        first_pass = strategy.first_pass_identity()
        if first_pass is strategy:
            return self.digest
        identity = Identity(first_pass)
        return self._token if identity.reasons_to_refit else identity.digest

    def _is_installed_package(self) -> bool:
        return self.has_own_code and all(
            is_library(namespace.name, namespace.values.get("__file__"))
            for namespace in self._identity.namespaces.values()
        )

    def _load(self) -> Unpacked:
        if self._loaded is None:
            try:
                self._loaded = _unpack_once(self._token, self._payloads)
            except Exception as error:
                raise StrategyError(
                    f"{self.label} cannot be loaded on a worker: {type(error).__name__}: {error}"
                ) from error
        return self._loaded


@lru_cache(maxsize=32)
def _unpack_once(token: str, payloads: tuple[bytes, ...]) -> Unpacked:
    """Unpack the first form that loads. The token keeps one run's globals from the next run."""
    *preferred, last = payloads
    for payload in preferred:
        with suppress(Exception):
            return unpack(payload)
    return unpack(last)

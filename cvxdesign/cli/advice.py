"""A parser whose errors say how to mend the command line."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from typing import Any, NoReturn

from ..support.checks import hint
from .parsing import is_file_name


class AdvisingParser(argparse.ArgumentParser):
    """A parser that answers a mistake with advice, in place of the whole usage text."""

    #: The words that are being parsed. An error looks among them for its cause.
    _words: Sequence[str] = ()

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Each command refuses unknown options itself, since only it can offer the nearest of its own."""
        self._words = args or ()
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self._refuse_unknown(unknown[0])
        return options, unknown

    def error(self, message: str) -> NoReturn:
        if "arguments are required" in message:
            message += self._advice_on_misplaced_file()
        self.exit(2, f"cvxdesign: error: {message.rstrip('.')}.\nFor help, run: {self.prog} --help\n")

    def _refuse_unknown(self, word: str) -> NoReturn:
        if not word.startswith("-"):
            self.error(f"{word!r} is one argument too many. Put quotes around a name with spaces")
        names = [name for action in self._actions for name in action.option_strings]
        long_names = [name for name in names if name.startswith("--")]
        typed_name, _, _ = word.partition("=")
        self.error(f"{word} is not an option here. {hint(typed_name, long_names)}")

    def _advice_on_misplaced_file(self) -> str:
        """A sentence to append if an option has taken a file's name into its list, and else nothing."""
        list_actions = [action for action in self._actions if action.nargs in ("+", "*")]
        list_options = {name for action in list_actions for name in action.option_strings}
        option = None
        for word in self._words:
            if word.startswith("--"):
                option = word
            elif option in list_options and (is_file_name(word) or os.path.isfile(word)):
                return f". {option} took {word!r} as one of its values. Give the file before the options"
        return ""

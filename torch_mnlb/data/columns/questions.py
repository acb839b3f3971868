"""What a table leaves open. All of it is refused at once, with the keys that settle it."""

import shlex


class Questions:
    def __init__(self) -> None:
        self._open: dict[str, tuple[str, ...]] = {}

    def ask(self, problem: str, *answers: tuple[str, str]) -> None:
        """Each answer is a key with its value, and when that is right; the likeliest first."""
        keys = tuple(shlex.quote(f"data.{key}") for key, _ in answers)
        options = (f"{key} {when}" for key, (_, when) in zip(keys, answers, strict=True))
        self._open[f"{problem}. Set {', or '.join(options)}."] = keys

    def refuse_if_any(self, source: str) -> None:
        if self._open:
            listed = "".join(f"\n({n}) {text}" for n, text in enumerate(self._open, 1))
            line = " ".join(dict.fromkeys(keys[0] for keys in self._open.values()))
            raise ValueError(
                f"{source} can be read in more than one way.{listed}\n"
                f"If the first answer is right each time, add: {line}"
            )

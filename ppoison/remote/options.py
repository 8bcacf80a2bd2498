"""Where an API is, how to speak to it, and the limits to keep. None of it ever holds the key."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qsl, urlsplit

import yaml

from ppoison.errors import UserError, flag, number, one_of, some, whole
from ppoison.store.text import read_text

KEY, IMAGE, IMAGES, PIXELS = "$KEY", "$IMAGE", "$IMAGES", "$PIXELS"

_CREDENTIAL = re.compile(r"authorization|(api|[-_])key$|token$|secret|password", re.IGNORECASE)
_MODEL_PATH = re.compile(r".*/v2/models/[^/]+(/versions/[^/]+)?(?=(/infer)?/?$)")
_USE_THE_ENVIRONMENT = (
    f"It would be saved with the job. Put it in a variable, name that in victim.key_env, and write {KEY}"
)


def is_url(text: object) -> bool:
    return isinstance(text, str) and text.lower().startswith(("http://", "https://"))


@dataclass(frozen=True)
class Format:
    """The form of an API's requests and answers. docs/api.md describes each field."""

    headers: Mapping[str, Any] = field(default_factory=dict)
    params: Mapping[str, Any] = field(default_factory=dict)
    json: Any = None
    upload: str | None = None
    form: Mapping[str, Any] = field(default_factory=dict)
    image: str = "png"
    batch_size: int | None = None
    answer: str | None = None
    label: str = "label"
    score: str = "score"
    scale: float = 1.0
    classes: Sequence[Any] | None = None
    input: str | None = None
    mean: Sequence[float] | float = 0.0
    std: Sequence[float] | float = 1.0
    bgr: bool = False

    def __post_init__(self) -> None:
        for name, kind in {"headers": Mapping, "params": Mapping, "form": Mapping, "classes": list | None}.items():
            if not isinstance(getattr(self, name), kind):
                raise UserError(f"victim.api's {name} must be a {'mapping' if kind is Mapping else 'list'}.")
        one_of("victim.api's image", self.image, ("png", "jpeg"))
        whole("victim.api's batch_size", 1 if self.batch_size is None else self.batch_size)
        number("victim.api's scale", self.scale, above=True)
        flag("victim.api's bgr", self.bgr)
        for name, given in (("mean", self.mean), ("std", self.std)):
            if len(values := given if isinstance(given, list | tuple) else [given]) not in (1, 3):
                raise UserError(f"victim.api's {name} must be one number or three.")
            for value in values:
                number(f"victim.api's {name}", value, low=0 if name == "std" else -255, above=True)
        if (self.json is not None and self.upload) or (self.form and not self.upload):
            raise UserError("victim.api takes json or upload, not both, and form only beside upload.")
        if self.json is not None and not (self.uses(IMAGE) or self.uses(PIXELS)):
            raise UserError(f"victim.api's json must hold {IMAGE}, {IMAGES} or {PIXELS}, where the images go.")
        for name, value in _leaves([self.headers, self.params, self.form, self.json]):
            named = _CREDENTIAL.search(name) or (name.lower() == "key" and name in self.params)
            if named and isinstance(value, str) and KEY not in value:
                raise UserError(f"victim.api has a key in {name}. {_USE_THE_ENVIRONMENT} in its place.")

    @classmethod
    def read(cls, given: object) -> Self:
        """From a mapping, from a YAML file's path, or with None the defaults."""
        if isinstance(given, str | Path):
            if not (path := Path(given).expanduser()).is_file():
                raise UserError(f"victim.api {path} is not a file. Give a YAML file that describes the API.")
            try:
                given = yaml.safe_load(read_text(path))
            except yaml.YAMLError as error:  # its own message would quote the file, which may hold a key
                line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
                raise UserError(f"victim.api {path} is not valid YAML, near line {line}. Correct it.") from None
        known = [entry.name for entry in fields(cls)]
        if not isinstance(given := {} if given is None else given, Mapping):
            raise UserError(f"victim.api must be a YAML file or a mapping, with some of {some(known, 20)}.")
        if unknown := [name for name in given if name not in known]:
            raise UserError(f"victim.api has no setting {some(unknown)}. It takes {some(known, 20)}.")
        return cls(**given)

    def uses(self, placeholder: str) -> bool:
        return any(placeholder in str(value) for _, value in _leaves([self.headers, self.params, self.form, self.json]))

    @property
    def identity(self) -> dict[str, Any]:
        """The fields that can change an answer, less those at their defaults."""
        usual = asdict(Format())
        return {name: value for name, value in asdict(self).items() if value != usual[name] and name != "batch_size"}


@dataclass(frozen=True, kw_only=True)
class Endpoint:
    """The fields are the victim's keys of those names.

    Attributes:
        key_env: The environment variable that holds the key.
        outputs: "logits" or "probabilities". With None, a tensor's first answer shows which.
        max_requests: The most images that one command sends.
        max_rate: The most images a second.
        timeout: The seconds that a request may take.
        recheck: How many known images a command sends again, to notice that the model has changed.
        revision: The user's name for the model behind the URL. A new name starts with no answers.
    """

    url: str
    key_env: str | None = None
    api: Format = field(default_factory=Format)
    outputs: str | None = None
    max_requests: int | None = None
    max_rate: float | None = None
    timeout: float = 60.0
    retries: int = 8
    recheck: int = 8
    revision: str | None = None

    def __post_init__(self) -> None:
        self._check_url()
        one_of("victim.outputs", self.outputs, ("logits", "probabilities", None))
        whole("victim.max_requests", self.max_requests or 0, low=0)
        number("victim.max_rate", 1 if self.max_rate is None else self.max_rate, above=True)
        number("victim.timeout", self.timeout, above=True)
        whole("victim.retries", self.retries, low=0)
        whole("victim.recheck", self.recheck, low=0)
        if self.api.uses(KEY) and not self.key_env:
            raise UserError(f"victim.api uses {KEY}. Name the variable that holds the key in victim.key_env.")
        if self.api.identity.keys() & {"mean", "std", "bgr"} and self.sends_files:
            raise UserError("This API takes image files, so victim.api's mean, std and bgr do not apply. Drop them.")

    def _check_url(self) -> None:
        """No message shows the URL, which may hold a key."""
        try:
            parts = urlsplit(self.url) if is_url(self.url) else None
            if not parts or not parts.hostname or parts.port == 0 or not self.url.isprintable():
                raise ValueError
        except ValueError:
            raise UserError("victim.url must be an address such as http://HOST:PORT/v2/models/model.") from None
        named = (name for name, _ in parse_qsl(parts.query))
        if "@" in parts.netloc or any(_CREDENTIAL.search(name) or name.lower() == "key" for name in named):
            raise UserError(f"victim.url holds a key. {_USE_THE_ENVIRONMENT} in victim.api's headers or params.")

    def key(self) -> str | None:
        """The key, from the environment."""
        if not self.key_env:
            return None
        # What does not look like a variable's name may be the key itself.
        name = self.key_env if re.fullmatch(r"[A-Z]+(_[A-Z0-9]+)*", str(self.key_env)) else "that it names"
        if not (key := os.environ.get(str(self.key_env), "").strip()):
            raise UserError(f"victim.key_env: the variable {name} is not set. Put the key in it, and give its name.")
        if not (key.isascii() and key.isprintable()):
            raise UserError(f"victim.key_env: the variable {name} must hold one line of ASCII.")
        return key

    @property
    def model_url(self) -> str | None:
        """The model's address under the Open Inference Protocol. None for any other API."""
        parts = urlsplit(self.url)
        found = self.api.json is None and not self.api.upload and _MODEL_PATH.match(parts.path)
        return f"{parts.scheme}://{parts.netloc}{found[0]}" if found else None

    @property
    def sends_files(self) -> bool:
        """Whether an image goes as a file, which the API itself prepares, and not as a tensor."""
        return not self.model_url and not self.api.uses(PIXELS)

    @property
    def identity(self) -> dict[str, Any]:
        """What the kept answers are filed under."""
        url = [self.model_url, urlsplit(self.url).query] if self.model_url else self.url
        return {"url": url, "api": self.api.identity, "outputs": self.outputs, "revision": self.revision}


def _leaves(node: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Each plain value in nested lists and mappings, with the name that it stands under."""
    if isinstance(node, Mapping):
        for key, value in node.items():
            yield from _leaves(value, str(key))
    elif isinstance(node, list | tuple):
        for value in node:
            yield from _leaves(value, name)
    else:
        yield name, node

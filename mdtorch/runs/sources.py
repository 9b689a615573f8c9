"""Lets Hydra read users' config files as people save them, ahead of the shipped ones."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf

from mdtorch.errors import InputError

SUFFIXES = (".yaml", ".yml")
PACKAGE_LINE = re.compile(r"#\s*@package\b")
TYPESET = str.maketrans("\xa0\u202f\u2212", "  -")  # spaces and a minus, as pasted from a page
_PACKAGE = Path(__file__).resolve().parents[1]
SHIPPED = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


class UserSource(ConfigSource):
    """A directory of YAML files in UTF-8 or UTF-16, with either suffix in either case."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def load_config(self, config_path: str) -> ConfigResult:
        file, *others = self._files(config_path)
        if others:
            raise InputError(f"both {file} and {others[0]} exist. Remove one of them")
        content = file.read_bytes()
        try:
            text = yaml.reader.Reader(content).prefix(len(content)).strip("\ufeff\0")
            config = OmegaConf.create(text.translate(TYPESET))
        except yaml.reader.ReaderError as error:
            fault = f"{error.reason} at byte {error.position}"
            raise InputError(f"{file} is not UTF-8 text: {fault}. Save it as UTF-8") from error
        except yaml.YAMLError as error:
            raise InputError(f"{file} is not valid YAML: {' '.join(str(error).split())}") from error
        if not isinstance(config, DictConfig):
            raise InputError(f"{file}: expected lines of `key: value`; got a list")
        # Hydra would stop looking for it at the first other comment, or at `---`.
        header = self._get_header_dict("\n".join(filter(PACKAGE_LINE.match, text.splitlines())))
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, header)

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return bool(self._files(config_path))

    def _files(self, config_path: str) -> list[Path]:
        wanted = Path(self.path, config_path)
        while wanted.suffix.lower() in SUFFIXES:
            wanted = wanted.with_suffix("")
        beside = sorted(wanted.parent.iterdir()) if wanted.parent.is_dir() else []
        return [file for file in beside if _is_config(file) and file.stem == wanted.name]

    def list(self, config_path: str, results_filter: ObjectType | None) -> Any:
        entries = list(Path(self.path, config_path).iterdir())
        groups = {entry.name for entry in entries if entry.is_dir()}
        configs = {entry.stem for entry in entries if _is_config(entry)}
        wanted = {ObjectType.GROUP: groups, ObjectType.CONFIG: configs, None: groups | configs}
        return sorted(wanted[results_filter])


class UserFirst(SearchPathPlugin):
    """Hydra itself would let a shipped file win over the user's file of the same name."""

    directory: ClassVar[Path | None] = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.directory is not None:
            search_path.prepend("command-line", f"{UserSource.scheme()}://{self.directory}")


def search_first(directory: str | None) -> None:
    if directory is not None and not Path(directory).expanduser().is_dir():
        raise InputError(f"--config-dir: {directory} is not a directory")
    UserFirst.directory = None if directory is None else Path(directory).expanduser().resolve()
    for plugin in (UserSource, UserFirst):
        Plugins.instance().register(plugin)


def _is_config(file: Path) -> bool:
    return file.suffix.lower() in SUFFIXES and file.is_file()

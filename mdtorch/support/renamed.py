"""Keeps a user's subclass working when a method that it overrides has been renamed."""


def adopt_renamed(subclass: type, **old_names: str) -> None:
    for new, old in old_names.items():
        if old in vars(subclass) and new not in vars(subclass):
            setattr(subclass, new, vars(subclass)[old])

"""Lets the reference, which reads the source without running it, show classes as users see them."""

import griffe


class BoundMethods(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        for name, member in list(cls.members.items()):
            if member.is_alias or member.docstring:
                continue
            # `predict = predict` in a class's body makes a method of an imported function.
            if member.is_attribute and str(member.value) == name and name in cls.module.imports:
                cls.set_member(name, griffe.Alias(name, cls.module.imports[name]))
                continue
            # An override with no docstring has that of its base, as in `help`.
            for base in cls.mro():
                if name in base.members and base[name].docstring:
                    member.docstring = base[name].docstring
                    break

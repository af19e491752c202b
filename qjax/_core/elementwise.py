"""A mark for functions of a state that may be called on whole columns of states."""


class Elementwise:
    """A function that treats each entry of its arrays alone, as the arithmetic of a file does.

    It needs no `vmap`, so with concrete values it runs in NumPy and compiles nothing.
    """

"""Tools that know nothing of control: calculus, random numbers, memory and argument checks."""

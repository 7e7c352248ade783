"""Constants that are compiled into the kernels. They move time, and not accuracy.

`python benchmarks/assembly.py` shows their effect. Tuples go by the number of vertices.
"""

# The highest degree at which a whole leaf meets an element. Beyond it, pairs go one by one, and
# are bisected.
LEAF_DEGREE = (0, 31, 23, 14, 8)
# Raising the rule of all lanes costs as much as integrating this many of them on their own,
STRAGGLERS = 2
# except for rules of up to this many points, where raising is always cheaper.
CHEAP_RULE = 6
# For a power law, a pair on its own costs as much as this many pairs of points in all lanes.
POWER_PAIR_COST = 300
# Above this degree a rule that follows the ridge has fewer points than a product rule.
RIDGE_DEGREE = (0, 31, 31, 20, 10)
# But faces that rise by less than this many radii are bisected instead, which is cheaper still.
GENTLE_RISE = 4.0
# The length of a panel across a ridge, in the variable arsinh(rise/width), and the ratio of the
# ends of a panel toward a jump. Longer panels need more points each, and shorter ones more panels.
RIDGE_PANEL = 2.5
JUMP_PANEL = 5.0

"""How much evidence the readers' rules of thumb ask for."""

# Shares of the tasks, rows or respondents.
RARE = 0.02  # what fewer have is more likely an accident than part of the design
SPARSE = 0.05
SOME = 0.1
MANY = 0.3
MOST = 0.5
NEARLY_ALL = 0.9

# Numbers of tasks, under which a pattern may be chance.
HANDFUL = 5
FEW_TASKS = 10
MANY_TASKS = 20

LEAST_PROFILES = 100  # a smaller study, perhaps made by hand, cannot overrule a design
DECISIVE = 1e-6  # a pattern less likely than this was designed
MOST_SEARCHED = 1000  # distinct labels, beyond which a search among them is too slow
HUGE = 1e100  # a larger number would overflow in a fit

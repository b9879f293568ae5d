"""Every setting, once: as a flag, and as a key of a study file. And those that each command takes."""

from typing import NamedTuple

from bayespolicy.inference.methods import METHODS

MODELS = ("logit", "linear", "hierarchical", "mixture", "transformer")
CONSTANTS = {"margin": "base", "budget": "at_most"}  # what each takes beside its amounts
SWITCH = "on|off"
TABLE = (dict,)
NUMBER = (float, int)
_NAMES = (list, str)
_TYPES: dict[str, tuple[type, ...]] = {"N": (int,), "X": NUMBER, SWITCH: (bool,), "A,B": _NAMES}


class Option(NamedTuple):
    """A setting. `form` is the shape of the flag's value, and is empty where there is no flag."""

    name: str
    form: str
    help: str = ""
    holds: tuple[type, ...] = ()  # in a study file, where that is not what the form implies

    @property
    def types(self) -> tuple[type, ...]:
        """What a study file may give it."""
        return self.holds or _TYPES.get(self.form, TABLE if "=" in self.form else (str,))

    @property
    def choices(self) -> list[str]:
        """The only values that it takes, if the form lists them."""
        return self.form.split("|") if self.form.islower() and self.form != SWITCH else []


SECTIONS = {
    "reading": (
        Option("source", ""),
        Option("outcome", "C", "the column of choices or ratings", _NAMES),
        Option("respondent", "C", "the column of respondents' ids"),
        Option("task", "C", "the column that tells tasks apart"),
        Option("profile", "C", "the column that orders a task's profiles"),
        Option("factors", "A,B", "the columns that describe profiles (default: inferred)", (*_NAMES, dict)),
        Option("numeric", "A,B", "the factors that are numbers, such as a price", (*_NAMES, dict)),
        Option("labels", "C", "the column that names the alternatives, or false (default: inferred)",
               (str, dict, bool)),
        Option("available", "C", "the column that is 1 where an alternative was offered", _NAMES),
        Option("covariates", "A,B", "columns that describe respondents", (*_NAMES, dict)),
        Option("responses", "A,B", "columns of other answers about each profile", (*_NAMES, dict)),
        Option("weights", "C", "the column of survey weights"),
        Option("where", "C=V", "read only these rows; repeat it for more columns or values"),
        Option("none", "[C=]V", 'the rows of a "none" option, or its answer', (*_NAMES, dict, int)),
        Option("coding", "choice|position|rank|rating|best-worst|allocation", "what the outcome holds"),
        Option("tie", "V", "an answer that means no preference; repeat it for more", (*_NAMES, *NUMBER)),
        Option("missing", "[C=]V", "a code for an empty cell, perhaps in one column; repeat it for more",
               (*_NAMES, *NUMBER, dict)),
        Option("dual_response", "C=V", "the answer that declines a forced choice"),
        Option("dummies", "F=C", "a column of 0 and 1 that is a level of a factor; repeat it"),
        Option("randomised", "C", "a column that is 0 for tasks that were not drawn at random"),
        Option("encoding", "E", "the file's text encoding, such as cp1252 (default: guessed)"),
        Option("choices", "A,B", "with a row for each respondent: the answer columns, in task order"),
        Option("questionnaire", "FILE", "a table of each version's tasks, which goes with --choices"),
        Option("version", "C", "the column that says which version a respondent saw"),
        Option("answers", "A,B", "the answers that mean the first, second, ... profile", (list,)),
        Option("ratings", "", holds=(list,)),
        Option("repeated", "", holds=TABLE),
        Option("flipped", "", holds=TABLE),
        Option("design", "", holds=TABLE),
        Option("combine", "WAVE", "a later wave's study file, or a table like FILE; repeat it", _NAMES),
    ),
    "model": (
        Option("model", "M", f"{', '.join(MODELS)} or path.py:name (default: logit; linear for ratings)"),
        Option("interactions", "I", "shrunk (default), none, full, lasso, or pairs as A:B,C:D", _NAMES),
        Option("groups", "C", "a covariate whose groups may differ (logit, linear)"),
        Option("stages", "F", "the factor that, when shared, makes a task a primary (logit, linear)"),
        Option("split", "X", "the share of respondents on whom the lasso selects"),
        Option("intervals", "unconditional|conditional", "whether to take the lasso's selection as right"),
        Option("negative", "A,B", "numeric factors whose slopes are below 0 for all (hierarchical)"),
        Option("positive", "A,B", "numeric factors whose slopes are above 0 for all (hierarchical)"),
        Option("by_label", "A,B", "factors with a slope for each label (all models but transformer)"),
        Option("clusters", "N", "the number of clusters (mixture)"),
        Option("width", "N", "the size of an embedding (transformer)"),
        Option("depth", "N", "the number of attention blocks (transformer)"),
    ),
    "fitting": (
        Option("method", "|".join(["auto", *METHODS]), "how to fit"),
        Option("draws", "N", "posterior draws, all chains together (default: 1000)"),
        Option("chains", "N", "the number of chains"),
        Option("warmup", "N", "each chain's steps before draws are kept"),
        Option("covariance", "auto|model|cluster", "the Delta method's covariance"),
        Option("robust", SWITCH, "rescale the draws to the clustered covariance (default: where needed)"),
        Option("prior_only", SWITCH, "draw from the prior, to see what it implies (default: off)"),
        Option("seed", "N", "the random seed (default: 0)"),
        Option("fit", "FILE", "save the fit in this file or, if it is there, use it and do not fit again"),
    ),
    "penalty": (
        Option("penalty", "kl|l2", "the cost of departing from the reference (default: kl)"),
        Option("strength", "X", "smaller is bolder, or auto (default: 0.05 for pairs)", (*NUMBER, str)),
        Option("radius", "X", "in place of a strength: the policy's distance from the reference"),
        Option("folds", "N", "the folds of --strength auto (default: 5)"),
    ),
    "people": (
        Option("population", "FILE", "a table of cells, such as a census, that replaces the sample"),
        Option("respondents", "new|known", "people drawn anew (default), or the study's own"),
        Option("among", "C=V", "answer for these respondents; repeat it for more"),
        Option("by", "A,B", "covariates: one answer for each of their groups"),
    ),
    "question": (
        Option("products", "FILE", "a table with a row for each product, a column for each factor, and "
               "perhaps one of names", _NAMES),
        Option("price", "F", "the numeric factor that is the price"),
        Option("product", "NAME", "the product of the price curve (default: the first)", (str, int)),
        Option("elasticities", SWITCH, "also give each share's elasticity with respect to each price"),
        Option("firms", "[C=]V", "product=firm, repeated; or a factor, such as the brand", (*_NAMES, dict)),
        Option("fixed", "A,B", "the products that keep their price"),
        Option("bounds", "A,B", "the lowest and the highest price (default: those shown)", (list, dict)),
        Option("size", "N", "the number of new products in a line"),
        Option("own", "FILE", "a table of the firm's present products", _NAMES),
        Option("allow", "F=L", "a level for a policy, a line or willingness to pay; repeat it"),
        Option("forbid", "F=L&G=M", 'levels not to combine, as "F=L & G=M"; repeat it for more', (list,)),
        Option("opponent", "F=L[:P]", "a level of the opponent, and its probability; repeat it. Or a file of "
               "rival products", (dict, str, list)),
        Option("with_none", SWITCH, 'let "none" compete (default: if the study offered it)', (bool, dict)),
        Option("margin", "F=[L:]X", "what a level or a unit earns; repeat it, and add any base=X"),
        Option("budget", "F=[L:]X", "the cost of a level or of a unit; repeat it, and add at_most=X"),
        Option("reference", "F=L[:P]", "a level's probability at the penalty's centre; repeat it"),
        Option("assign", "covariates", "with --by cluster: optimise for the people assigned to each"),
        Option("best", "N", "list this many of the best single profiles, or of the best lines"),
        Option("baseline", "F=L", "a factor's baseline level; repeat it for more factors"),
        Option("game", "", holds=TABLE),
    ),
    "effects": (
        Option("versus", "G", "give differences from this group of --by", (str, int)),
        Option("weighted", SWITCH, "use the survey weights (default: on)"),
        Option("amie", SWITCH, "also estimate the interactions of all pairs of factors"),
        Option("reliability", "X", "correct for answers that flip, by the repeated tasks or at agreement X",
               (bool, *NUMBER)),
        Option("fitted", SWITCH, "give a model's effects (default: with a model flag or a distribution)"),
        Option("distribution", "F=L[:P]", "the model's effects with levels drawn so; repeat it"),
    ),
    "planning": (
        Option("tasks", "N", "the tasks that one respondent answers"),
        Option("versions", "N", "the number of different sets of tasks"),
        Option("aim", "policy|wtp|parameters|random", "what to learn (default: the policy, or a game's)"),
        Option("alternatives", "N", 'those in a task, with any "none" (default: as in the pilot)'),
        Option("explore", "X", "the share of tasks that stay random (default: 0.2)"),
        Option("sample_size", "N", "the respondents to come (default: one a version, but at least 100)"),
    ),
    "numerics": (
        Option("delta", "implicit|unrolled", "how the Delta method differentiates"),
        Option("integration", "auto|exact|moments|nodes", "the expectation rule"),
        Option("solver", "default|ascent-descent", "the default, or the paper's fixed steps"),
        Option("steps", "N", "the solver's steps for each draw"),
        Option("tolerance", "X", "the residual under which a draw has converged"),
        Option("rate", "X", "the step size of ascent-descent"),
    ),
    "output": (
        Option("out", "DIR", "the folder for the files; it is made if need be"),
        Option("quiet", SWITCH, "print only warnings and errors"),
        Option("cache", SWITCH, "keep compiled code, which may hold the study's data (default: off)"),
    ),
}  # fmt: skip

KEYS = {option.name: option for section in SECTIONS.values() for option in section}
"""What a study file may hold."""

INPUTS = ("source", "combine", "model", "opponent", *(name for name in KEYS if KEYS[name].form == "FILE"))
"""The settings that may name files to read."""


def names_in(*sections: str, but: str = "") -> list[str]:
    """The settings of some sections."""
    return [option.name for title in sections for option in SECTIONS[title] if option.name != but]


class Command(NamedTuple):
    """A command, which is the function of its name in one of this folder's modules."""

    module: str
    purpose: str
    settings: list[str]


_FITTING = [*names_in("reading", "model", "fitting", "output"), "population", "respondents"]
_SOLVING = [*_FITTING, *names_in("penalty", "numerics")]
_MARKET = ["among", "margin", "with_none"]
_GOAL = [*_MARKET, "allow", "forbid", "opponent"]
_POLICY = [*_SOLVING, *_GOAL, "by", "assign", "budget", "reference"]

COMMANDS = {
    "demo": Command("solving", "try the package on a simulated study",
                    [*names_in("penalty", "output"), "draws", "seed", "game"]),
    "check": Command("describing", "see how a file is read, and test its randomisation",
                     [*names_in("reading"), "out", "quiet"]),
    "effects": Command("describing", "estimate AMCEs and marginal means",
                       [*_FITTING, *names_in("effects"), "by", "baseline"]),
    "optimize": Command("solving", "find the best policy against a fixed opponent", [*_POLICY, "best"]),
    "shares": Command("markets", "simulate a market, and estimate willingness to pay",
                      [*_FITTING, *_MARKET, "by", "products", "price", "product", "elasticities", "allow",
                       "baseline"]),
    "equilibrium": Command("markets", "find the prices at which no firm would change its own",
                           [*_FITTING, *_MARKET, "by", "products", "price", "firms", "fixed", "bounds"]),
    "lines": Command("markets", "find the best products to offer together",
                     [*_FITTING, *_GOAL, "size", "own", "best"]),
    "utilities": Command("describing", "give people's utilities, and the importance of each factor",
                         [*_FITTING, "among", "by"]),
    "minimax": Command("solving", "solve the two-player game that a study file describes",
                       [*_SOLVING, "game"]),
    "questionnaire": Command("planning", "choose the tasks of the next wave, from a pilot",
                             [*_POLICY, *names_in("planning"), "game", "price", "baseline"]),
    "report": Command("solving", "rebuild report.html from a saved result", ["out", "quiet"]),
}  # fmt: skip

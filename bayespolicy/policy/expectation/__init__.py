"""Rules that turn predictions and a policy into a value: the mean outcome over the profiles that it draws.

- `moments` serves a pairwise utility and visits no profile. It rests on `cumulants`, and on `primaries`.
- `profiles` serves any program. It sums over a `support` of profiles, which meet in `matches` or, if the
  program has no utility, in `backfitting`.
- Both take logit shares among three or more from `gumbel_max`, and any other link of a duel from `links`.
- `averaged` averages either over draws.

An *agent* is a set of respondents who share one utility. A *block* is a factor, or several that forbidden
combinations tie together, and its *cells* are the levels or the allowed combinations.
"""

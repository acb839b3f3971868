"""A log as a likelihood, and its fit, for a new model or from a saved agent's beliefs."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse

from torch_mnlb._constants import LEVEL_UNIT, MOST_SIMILAR, PROBABILITIES, SKEWED, TRUST_SPREAD
from torch_mnlb.data.columns.questions import Questions
from torch_mnlb.data.estimation import products
from torch_mnlb.data.estimation.blocks import DesignBlock, SpillingList, blocks_of, dense, scaled
from torch_mnlb.data.estimation.diagnosis import Diagnosis, spans_a_constant
from torch_mnlb.data.estimation.influence import decisive_rows
from torch_mnlb.data.estimation.likelihood import Likelihood
from torch_mnlb.data.estimation.optimum import (
    Optimum,
    Prior,
    inverse,
    minimise,
    minimise_with_items,
)
from torch_mnlb.data.estimation.rows import observed_less_expected
from torch_mnlb.data.estimation.users import TasteColumns, minimise_with_users
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.logs.fingerprints import Sketch
from torch_mnlb.data.tables import Array, Codes, Vector
from torch_mnlb.estimators.adaptive.score_forms import Reading, reading_of

_RARE_SPREAD = 2.0  # This is the prior spread of effects that are too rare to estimate.
_ROUNDS_READ = 256
_CLEAR_SCORE_LEVEL = 3.5  # In standard errors.
_MOST_TASTES = 200
_MOST_NUMBERS_TWICE = 2**26  # The blocks are a second copy of the features.


class KeyCodes:
    """Running numbers for keys that arrive in parts."""

    def __init__(self) -> None:
        self.keys: Array = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return len(self.keys)

    def of(self, keys: Array) -> Codes:
        known = self.keys.astype(keys.dtype)
        codes, self.keys = pd.factorize(np.concatenate([known, keys]))
        return codes[len(known) :]


class Problem:
    """The rounds of `logs`, as `blocks`. Their columns are less `origin`, which keeps sums exact.

    The level is then the utility at the origin; `raw` turns it into the intercept.
    """

    def __init__(self, logs: Iterable[ChoiceLog], blocks: SpillingList[DesignBlock]) -> None:
        self.blocks, self.ids, self.clusters, self.sketch = blocks, KeyCodes(), KeyCodes(), Sketch()
        self.users = KeyCodes()
        self.item_names: dict[int, str] = {}
        self.rounds, self.choices, self.purchases, self.fractional = 0, 0.0, 0.0, False
        self.origin, self.weight_sums = np.zeros(0), np.zeros(2)
        self.reading = Reading()
        for log in logs:
            self._add(log)
        self.likelihood = Likelihood(blocks, self.terms, self.outside_option, len(self.ids))

    def _add(self, log: ChoiceLog) -> None:
        self.source, self.spec, self.outside_option = log.name, log.spec, log.outside_option
        self.terms, self.keeps_outliers = log.spec.terms, log.choices.layout.outliers == "keep"
        numbers = sum(values.size for values in log.records.encoded.values.values())
        if numbers > _MOST_NUMBERS_TWICE and log.users is None:
            self.blocks.spill()
        candidates, clusters, items = log.records, log.clusters(), None
        if candidates.ids is not None:
            items = np.zeros(len(log.shown), np.intp)
            items[log.shown] = self.ids.of(candidates.ids[log.shown])
            ids, first = np.unique(candidates.ids, return_index=True)
            names = np.array(candidates.item_names, dtype=object)[candidates.item_codes[first]]
            self.item_names.update(zip(ids.tolist(), names, strict=True))
        if not self.rounds and (deciles := candidates.score_deciles) is not None:
            sample = deciles[log.choices.first_rows][:: len(log) // _ROUNDS_READ + 1].tolist()
            # The fit finds the weight whatever the unit, and reports it in the scores' own.
            self.reading = reading_of(sample)._replace(gain=1, origin=0, requests=1)
        self.rounds += len(log)
        is_survey = log.choices.layout.weight_kind == "survey"
        self.fractional |= is_survey or bool((log.weights % 1).any())
        self.weight_sums += log.weights.sum(), log.weights @ log.weights
        self.sketch.add(log)
        codes = None if clusters is None else self.clusters.of(clusters)
        users = None
        if log.users is not None:
            users, is_known = np.zeros(len(log), np.intp), log.users != -1
            users[is_known] = self.users.of(log.users[is_known])
            # An anonymous round has tastes too, as a user of its own after the known ones.
            users[~is_known] = len(self.users) + np.arange((~is_known).sum())
        for block in blocks_of(log, self.reading, items, codes, users):
            self.choices += block.sizes.sum()
            self.purchases += block.counts.sum()
            self.blocks.append(self._centred(block))

    def _centred(self, block: DesignBlock) -> DesignBlock:
        if not len(self.origin):
            sample = np.sort(dense(block.design[:1001]), axis=0)
            # Values of the log make constants cancel exactly.
            self.origin = sample[len(sample) // 2]
            self.origin[self.terms.level] = 0
            if scipy.sparse.issparse(block.design):
                self.origin[np.abs(self.origin) <= 1] = 0
        if not scipy.sparse.issparse(block.design):
            np.subtract(block.design, self.origin, out=block.design)
            return block
        ones = scipy.sparse.csr_array(np.ones((len(block.counts), 1)))
        shift = ones @ scipy.sparse.csr_array(self.origin[None])
        return block._replace(design=block.design - shift)

    @property
    def to_raw(self) -> Vector:
        """The matrix that takes coefficients about the origin to those about zero."""
        matrix = np.eye(len(self.origin))
        matrix[self.terms.level] -= self.origin
        return matrix

    @property
    def from_raw(self) -> Vector:
        return 2 * np.eye(len(self.origin)) - self.to_raw

    def raw(self, optimum: Optimum) -> Optimum:
        to_raw, back = self.to_raw, self.from_raw
        covariance = to_raw @ optimum.covariance @ to_raw.T
        information = back.T @ optimum.information @ back
        precision = back.T @ optimum.precision @ back
        weight = to_raw @ optimum.weight
        effects = optimum.items, optimum.users
        return Optimum(weight, optimum.loss, information, precision, covariance, *effects)

    def moments(self) -> tuple[Vector, Vector, Vector]:
        """The columns' means and covariance over the rows, and their sums over the choices."""
        gram, chosen = np.zeros((len(self.origin),) * 2), np.zeros(len(self.origin))
        for block in self.blocks:
            gram += dense(block.design.T @ block.design)
            chosen += block.design.T @ block.counts
        level = self.terms.level
        means = gram[level] / gram[level, level]
        covariance = gram / gram[level, level] - np.outer(means, means)
        return means + self.origin, covariance, chosen + self.origin * self.purchases

    def uncentre(self) -> None:
        """Measure the columns from zero again, where no intercept makes up for a shift."""
        centred = self.blocks
        self.blocks = SpillingList[DesignBlock](on_disk=self.blocks.folder is not None)
        self.origin = -self.origin
        for block in centred:
            self.blocks.append(self._centred(block))
        self.origin, self.likelihood.blocks = 0 * self.origin, self.blocks
        centred.__exit__()

    def solve(self, intercept: bool | str, ridge: float, notes: list[str]) -> tuple[Optimum, bool]:
        """The fit of a new model, about zero, and whether it has an intercept."""
        terms, level, names = self.terms, self.terms.level, self.spec.term_names()
        dim, size = terms.widths["features"], terms.size
        (means, covariance, chosen), own = self.moments(), dim - self.spec.products
        if intercept is True and not self.outside_option:
            raise ValueError(
                "data.intercept is true, but with no outside option an intercept has no effect"
            )
        if intercept == "auto":
            moments = means[:own], covariance[:own, :own]
            intercept = self.outside_option and not spans_a_constant(*moments)
        if self.outside_option and not intercept:
            self.uncentre()
        # These stay at 0 until the rest is fitted.
        free, start = ~terms.mask("similarity", "score_level"), np.zeros(size)
        free[level] = bool(intercept)
        uniform, within = self._uniform_hessian()
        diagnosis = Diagnosis(self.source, names, uniform)
        flat = uniform.diagonal() <= 1e-13 * within
        marks_missing = np.isin(np.arange(size), list(self.spec.schema.with_indicators.values()))
        diagnosis.refuse_flat(free & flat & ~marks_missing & (np.arange(size) < own))
        # Centred on the intercept, so that the ridge does not depend on where a column's zero lies.
        squared_means = uniform[level] ** 2 / uniform[level, level] if intercept else 0
        variances = uniform.diagonal() - squared_means
        precision = np.where(terms.mask("features"), ridge * variances / self.choices, 0)
        precision += marks_missing / _RARE_SPREAD**2
        if "score" in terms and (flat | diagnosis.collinear(free & ~flat))[terms.score]:
            precision[terms.score] = TRUST_SPREAD**-2
            notes.append(
                "The score is a weighted sum of the features, so a prior holds its weight near 1."
            )
        slots = terms.slots
        never_the_first = chosen[slots].sum() > self.purchases - 1e-9
        unchosen = (chosen[slots] < 1e-9) | flat[slots] | never_the_first
        precision[slots] = unchosen / _RARE_SPREAD**2
        # The context's own effect gets a round's worth of prior, and its products what suits them.
        shrunk, factors = np.zeros(size, bool), self.spec.schema.features[own:]
        shrunk[own:dim] = [len(parts) > 1 for parts in factors]
        precision[own:dim] += (
            np.where(flat[own:dim], 1, variances[own:dim] / self.choices) * ~shrunk[own:dim]
        )
        units = products.units_of(uniform, shrunk, free & ~shrunk) / self.choices
        precision += products.FIRST_RIDGE * units
        unaided = free & (precision == 0)
        diagnosis.refuse_collinear(unaided)
        if intercept:
            start[level] = self._base_utility()
        prior = Prior(np.zeros(size), np.diag(precision), free)
        optimum = minimise(self.likelihood, prior, start)
        if unaided.any():
            diagnosis.refuse_separation(self.likelihood, unaided, optimum)
        if "score" in terms and not flat[terms.score_level]:
            prior, optimum = self._with_score_level(prior, optimum, notes)
        if "score" in terms and self.reading.form in (PROBABILITIES, SKEWED):
            link = "logit" if self.reading.form == PROBABILITIES else "logarithm"
            notes.append(f"The scores are skewed, so their weight is that of their {link}.")
        usual_weight = self.weight_sums[1] / self.weight_sums[0]
        if moved := decisive_rows(self.likelihood, prior, optimum, usual_weight):
            self._report(moved.text(names, self.origin), moved.stands_apart, notes)
        if shrunk.any():
            likeliest = products.likeliest_ridge(optimum, free, units, products.FIRST_RIDGE)
            shrinkage = (likeliest - products.FIRST_RIDGE) * units
            prior = prior._replace(precision=np.diag(precision + shrinkage))
            optimum = minimise(self.likelihood, prior, optimum.weight)
            notes.append(
                f"Products with the context are shrunk by a prior worth {likeliest:,.0f} rounds."
            )
        if self.spec.groups:
            prior, optimum = self._with_similarity(prior, optimum, notes)
        if self.ids:
            optimum = minimise_with_items(self.likelihood, prior, optimum.weight)
        if self.users:
            self.personal = self._personal(means, covariance.diagonal(), bool(intercept))
        if self.users and len(self.personal.columns):
            optimum, self.likelihood = minimise_with_users(
                self.likelihood, prior, optimum, self.personal
            )
        if prior.similarity is not None and (found := optimum.weight[prior.similarity]) in (
            0,
            MOST_SIMILAR,
        ):
            notes.append(f"The similarity is at its bound, {found:g}.")
        optimum = self._robust(optimum, notes)
        if optimum.users is not None:
            optimum = replace(optimum, covariance=optimum.covariance + optimum.users.spillover)
        return self.raw(optimum), bool(intercept)

    def _report(self, influence: str, is_wild: bool, notes: list[str]) -> None:
        if is_wild and not self.keeps_outliers:
            problem = f"{influence}. If the value or the count is wrong, correct it"
            (questions := Questions()).ask(problem, ("outliers=keep", "if it is right"))
            questions.refuse_if_any(self.source)
        notes.append(f"{influence}.")

    def _with_score_level(
        self, prior: Prior, plain: Optimum, notes: list[str]
    ) -> tuple[Prior, Optimum]:
        """The level of a request's scores gets a weight of its own if a score test calls for it."""
        at, free = self.terms.score_level, prior.free | self.terms.mask("score_level")
        slope = self.likelihood.expand(plain.weight).gradient[at]
        if abs(slope) * inverse(plain.precision, free)[at, at] ** 0.5 < _CLEAR_SCORE_LEVEL:
            return prior, plain
        notes.append("A round's median score counts otherwise than differences within a round.")
        prior = prior._replace(free=free)
        return prior, minimise(self.likelihood, prior, plain.weight)

    def _with_similarity(
        self, prior: Prior, plain: Optimum, notes: list[str]
    ) -> tuple[Prior, Optimum]:
        at = self.terms.similarity
        nested = prior._replace(free=prior.free | self.terms.mask("similarity"), similarity=at)
        optimum = minimise(self.likelihood, nested, plain.weight)
        if optimum.information[at, at] <= 0 or optimum.covariance[at, at] > 4:
            notes.append(
                "The log cannot tell the similarity, so it stays at 0. That needs offers with "
                "look-alikes, and without."
            )
            return prior, plain
        blocks, weight = self.likelihood.blocks, optimum.weight
        parts = (
            observed_less_expected(b, self.likelihood.rows(b, weight, None), weight, at)
            for b in blocks
        )
        observed = optimum.precision + sum(parts)
        if (np.linalg.eigvalsh(observed[np.ix_(nested.free, nested.free)]) > 0).all():
            optimum = replace(optimum, covariance=inverse(observed, nested.free))
        return nested, optimum

    def _personal(self, means: Vector, variances: Vector, intercept: bool) -> TasteColumns:
        """The features that vary. With an intercept they are centred, and the level varies too."""
        dim = len(self.spec.schema.features) - self.spec.products
        columns = np.flatnonzero(variances[:dim] > 1e-13 * (means[:dim] - self.origin[:dim]) ** 2)
        if len(columns) > _MOST_TASTES:
            raise ValueError(f"data.user takes at most {_MOST_TASTES} features, got {len(columns)}")
        centre = (means - self.origin)[columns] * (intercept or not self.outside_option)
        parts = columns, centre, len(columns) * variances[columns]
        if not intercept:
            return TasteColumns(*parts)
        level = self.terms.level, 0, LEVEL_UNIT
        return TasteColumns(
            *(np.append(part, last) for part, last in zip(parts, level, strict=True))
        )

    def omitted_features(self, weight: Vector, old: Codes) -> tuple[Vector, Vector]:
        """For coefficients about zero, of which a model had only the `old` ones.

        Returns the matrix that gives what that model would have estimated, and a weak prior
        precision for each of the others.
        """
        matrix, precisions = np.eye(size := len(weight))[old], np.zeros(size)
        if len(new := np.setdiff1d(np.arange(size), old)):
            centred = self.from_raw @ np.pad(weight, (0, len(self.origin) - size))
            hessian = self.from_raw.T @ self.likelihood.expand(centred).hessian @ self.from_raw
            sensitivity = inverse(hessian, np.isin(np.arange(len(hessian)), old)) @ hessian[:, new]
            matrix[:, new] = sensitivity[old]
            variances = self.moments()[1].diagonal()[new]
            marks_missing = np.isin(new, list(self.spec.schema.with_indicators.values()))
            units = np.where(marks_missing | (variances <= 0), 1, variances)
            precisions[new] = units / _RARE_SPREAD**2
        return matrix, precisions

    def solve_from(self, weight: Vector, precision: Vector, intercept: bool) -> Optimum:
        """The fit with a Gaussian prior on the coefficients about zero, and on the `intercept`."""
        if self.outside_option and not intercept:
            self.uncentre()
        extra = len(self.origin) - len(weight)
        centre = self.from_raw @ np.pad(weight, (0, extra))
        precision = np.pad(precision, (0, extra))
        free = ~self.terms.mask("level") | intercept
        prior = Prior(centre, self.to_raw.T @ precision @ self.to_raw, free)
        return self.raw(minimise(self.likelihood, prior, centre))

    def _uniform_hessian(self) -> tuple[Vector, Vector]:
        """The Hessian where all options are equally likely, and the size of its rounding errors."""
        hessian, scale = np.zeros((len(self.origin),) * 2), np.zeros(len(self.origin))
        for block in self.blocks:
            shares = 1 / (np.diff(block.starts) + self.outside_option)
            spread = scaled(block.design, block.each_row(np.sqrt(block.sizes * shares)))
            means = block.summing(block.each_row(np.sqrt(block.sizes) * shares)) @ block.design
            gram = dense(spread.T @ spread)
            hessian, scale = hessian + gram - dense(means.T @ means), scale + gram.diagonal()
        return hessian, scale

    def _base_utility(self) -> float:
        """The intercept that roughly gives the log's purchase rate, as a place to start."""
        block = next(iter(self.blocks))
        odds = (self.purchases + 0.5) / (self.choices - self.purchases + 0.5)
        return float(np.log(odds / np.diff(block.starts).mean()) - block.offsets.mean())

    def _robust(self, optimum: Optimum, notes: list[str]) -> Optimum:
        """With the sandwich covariance, where choices are not independent and equally weighted."""
        clusters, items = len(self.clusters), optimum.items
        if clusters == 1:
            raise ValueError(
                f"{self.source}: data.cluster has one value only, which gives no standard errors"
            )
        if not clusters and not self.fractional:
            return optimum
        effects, sensitivity = (None, None) if items is None else (items.effects, items.sensitivity)
        meat = self.likelihood.cluster_scores(optimum.weight, effects, sensitivity, clusters)
        meat *= clusters / (clusters - 1) if clusters else 1
        if items is not None:
            meat += items.sensitivity.T @ items.sensitivity / items.spread**2
        if 0 < clusters < 30:
            notes.append(f"With only {clusters} clusters, the standard errors may be too small.")
        if not clusters:
            notes.append(
                "The weights count as survey weights, so the standard errors are robust ones."
            )
        return replace(optimum, covariance=optimum.covariance @ meat @ optimum.covariance)

"""The bank against a simple model of it."""

import math
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from gaiacal import CCD, CalibrationManager, FocalPlane, Telescope, TemperatureBins, TemplateBank
from gaiacal.errors import ConflictError, MissingTemplateError
from helpers import drawn, gaussians

PAIR = FocalPlane("pair", [Telescope()], [CCD(strip=1), CCD(strip=2)], TemperatureBins(1))
STAR = gaussians((1, 0, 0.9))
strips, days = st.integers(1, 2), st.integers(0, 5)


def midnight(day):
    return pd.Timestamp("2016-01-01") + pd.Timedelta(days=day)


def observed(strip, day):
    rng = np.random.default_rng([strip, day])
    return drawn(STAR, rng.uniform(5, 6, 40), ccd_strip=strip, time=midnight(day + 0.5))


class BankMachine(RuleBasedStateMachine):
    """The model of a revision is {strip: {(first day, end day): the days that it holds}}."""

    def __init__(self):
        super().__init__()
        self.path = Path(tempfile.mkdtemp()) / "bank.db"
        self.revisions, self.reader = [{1: {}, 2: {}}], None

    def teardown(self):
        if self.reader:
            self.reader.close()
        shutil.rmtree(self.path.parent)

    def span_of(self, strip, day, revision=-1):
        return next(
            (span for span in self.revisions[revision][strip] if span[0] <= day < span[1]), None
        )

    def commit(self, strip, spans):
        self.revisions.append(self.revisions[-1] | {strip: spans})

    @rule(strip=strips, day=days, cut=st.booleans())
    def add(self, strip, day, cut):
        spans, span = dict(self.revisions[-1][strip]), self.span_of(strip, day)
        held = spans.pop(span, frozenset())
        ends = [edge for other in spans for edge in other]
        start, end = span or (
            max((e for e in ends if e <= day), default=-math.inf),
            min((e for e in ends if e > day), default=math.inf),
        )
        cut = cut and start != day

        def calibrate():
            return CalibrationManager(self.path, PAIR).calibrate(
                observed(strip, day), new_intervals={(1, 1, strip): [midnight(day)] * cut}
            )

        if cut and held and min(held) < day <= max(held):
            with pytest.raises(ConflictError):
                calibrate()
        elif day in held:
            assert calibrate().revision is None
        else:
            assert calibrate().revision == len(self.revisions)
            if cut and held and max(held) < day:
                spans[start, day], held = held, frozenset()
            self.commit(strip, spans | {(day if cut else start, end): held | {day}})

    @precondition(lambda self: self.path.exists())
    @rule(strip=strips, day=days)
    def withdraw(self, strip, day):
        span = self.span_of(strip, day)
        with TemplateBank.open(self.path, writable=True) as bank:
            if span is None:
                with pytest.raises(MissingTemplateError):
                    bank.withdraw(strip=strip, time=midnight(day), reason="none there")
            else:
                bank.withdraw(strip=strip, time=midnight(day), reason="the model says so")
                self.commit(
                    strip, {k: v for k, v in self.revisions[-1][strip].items() if k != span}
                )

    @precondition(lambda self: self.path.exists())
    @rule(back=st.integers(0, 3))
    def reopen(self, back):
        if self.reader:
            self.reader.close()
        self.reader = TemplateBank.open(self.path, revision=max(1, len(self.revisions) - 1 - back))
        self.reader.verify()

    def agree(self, bank):
        for strip, day in np.ndindex(2, 7):
            span = self.span_of(strip + 1, day, bank.revision)
            located = bank.locate(observed(strip + 1, day)[:1].assign(time=midnight(day)))
            assert located.position.notna().item() == (span is not None)
            if span:
                calibration = bank.snapshot.model(
                    bank.snapshot.interval_at(1, 1, strip + 1, midnight(day))
                )
                assert calibration.signals.sample.windows == 40 * len(
                    self.revisions[bank.revision][strip + 1][span]
                )

    @invariant()
    def look_ups_agree(self):
        if self.reader:
            self.agree(self.reader)
        if self.path.exists():
            with TemplateBank.open(self.path) as bank:
                assert bank.revision == len(self.revisions) - 1
                self.agree(bank)


TestBankMachine = BankMachine.TestCase
TestBankMachine.settings = settings(max_examples=6, stateful_step_count=14, phases=[Phase.generate])

"""Whole fits, through the public interface."""

from pathlib import Path

import numpy as np

import socpkern as sk
from bench.cases import CASES, load, synthetic
from bench.surfaces import SURFACES


class _Fit:
    timeout = 300

    def prepare(self, model, data):
        sk.precompile()
        self.model, self.data = model, data

    def report(self):
        return self.model.fit(*self.data).report_

    def time_fit(self, *_):
        self.report()

    def peakmem_fit(self, *_):
        self.report()

    def track_iterations(self, *_):
        return self.report().total_iterations

    def track_rank(self, *_):
        return self.report().rank

    def track_gap(self, *_):
        return self.report().gap

    track_iterations.unit, track_rank.unit, track_gap.unit = "iterations", "rank", "relative gap"


def quantiles(count=5, **settings):
    levels = (np.arange(count) + 0.5) / count
    given = {"kernel": sk.Gaussian(1.0), "lambda_f": 1e-3, **settings}
    return sk.JointQuantileRegressor(levels, [sk.Increasing(0)], **given)


class Reference(_Fit):
    params, param_names = [["engel", "mcycle", "caution", "GAGurine"]], ["case"]

    def setup(self, name):
        self.prepare(CASES[name].estimator(), load(name))


class Rows(_Fit):
    params, param_names = [["ridge", "quantiles"], [1000, 100_000]], ["loss", "N"]

    def setup(self, loss, count):
        ridge = sk.ShapeConstrainedRidge([sk.Increasing()], kernel=sk.Gaussian(1.0), lambda_f=1e-3)
        self.prepare(ridge if loss == "ridge" else quantiles(), synthetic(count))


class Cells(_Fit):
    params, param_names = [[200, 3200]], ["M"]

    def setup(self, count):
        self.prepare(quantiles(covering=sk.VertexGrid(count)), synthetic(300))


class Quantiles(_Fit):
    params, param_names = [[5, 50]], ["Q"]

    def setup(self, count):
        self.prepare(quantiles(count), synthetic(300))


class Inputs(_Fit):
    params, param_names = [[2, 3, 12]], ["d"]

    def setup(self, d):
        kernel = sk.Gaussian(float(d)) if d <= 3 else sk.Additive(sk.Gaussian(1.0))
        self.prepare(quantiles(3, kernel=kernel, lambda_f=1e-2), synthetic(300, d))


class Surfaces(_Fit):
    """The full Gaussian kernel on public tables; `LargeSurfaces` has the slower ones."""

    params, param_names = [["ccpp", "Auto", "airfoil", "ccpp_three"]], ["case"]

    def setup(self, name):
        self.prepare(SURFACES[name].estimator(), SURFACES[name].load())

    def track_r2(self, _):
        return self.model.fit(*self.data).score(*self.data)

    track_r2.unit = "R²"


class Default(_Fit):
    params, param_names = [["ridge", "quantiles", "classes"], [1, 6]], ["loss", "d"]

    def setup(self, loss, d):
        X, y = synthetic(1000, d)
        kind = {
            "ridge": "ShapeConstrainedRidge",
            "quantiles": "JointQuantileRegressor",
            "classes": "ShapeConstrainedClassifier",
        }[loss]
        if not hasattr(sk, kind):
            raise NotImplementedError  # an older revision
        model = getattr(sk, kind)(constraints=[sk.Increasing(0)])
        self.prepare(model, (X, y > 0 if loss == "classes" else y))

    track_iterations = track_rank = None


class Large:
    """Default fits that take up to a minute; `make asv-quick` leaves them out."""

    params, param_names = [[(10**6, 1), (10**6, 20), (10**5, 100)]], ["rows, columns"]
    timeout, number, repeat, rounds, warmup_time = 900, 1, 1, 1, 0

    def setup(self, shape):
        sk.precompile()
        self.data = synthetic(*shape)

    def time_fit(self, _):
        sk.ShapeConstrainedRidge([sk.Increasing(0)]).fit(*self.data)

    def peakmem_fit(self, shape):
        self.time_fit(shape)


class LargeTables:
    """The default on public tables and simulated house sales; `make asv-quick` leaves them out."""

    params, param_names = [["california", "taiwan", "bike", "motor", "houses"]], ["table"]
    timeout, number, repeat, rounds, warmup_time = 900, 1, 1, 1, 0

    def setup(self, name):
        from bench.large import LargeTable  # which needs pandas

        sk.precompile()
        self.table = LargeTable.load(name)

    def time_fit(self, _):
        self.table.estimator().fit(*self.table.train)

    def peakmem_fit(self, name):
        self.time_fit(name)

    def track_test_deviance(self, _):
        model, X = self.table.estimator().fit(*self.table.train), self.table.test.X
        is_class = self.table.task == "class"
        return self.table.deviance(model.predict_proba(X)[:, 1] if is_class else model.predict(X))

    track_test_deviance.unit = "deviance"


class LargeSurfaces:
    """Gaussian kernels of high rank, by threads; `make asv-quick` leaves them out."""

    params, param_names = [["ccpp_narrow", "ccpp_quantiles"], [1, 2]], ["case", "threads"]
    timeout = 900

    def track_seconds(self, name, threads):
        from bench.large import fit_surface, in_child

        folder = Path(sk.__file__).parent.parent
        return in_child(fit_surface, name, folder=folder, threads=threads)["seconds"]

    track_seconds.unit = "seconds"


class LargeScaling:
    """Twenty columns, by rows and threads; `make asv-quick` leaves them out."""

    params, param_names = [[10**5, 10**6], [1, 2]], ["rows", "threads"]
    timeout = 900

    def track_seconds(self, n_rows, threads):
        from bench.large import fit_synthetic, in_child

        folder = Path(sk.__file__).parent.parent
        return in_child(fit_synthetic, n_rows, folder=folder, threads=threads)["seconds"]

    track_seconds.unit = "seconds"


class Use:
    def setup(self):
        self.model, self.points = quantiles().fit(*synthetic(300)), synthetic(1_000_000)[0]

    def time_predict_a_million(self):
        self.model.predict(self.points)

    def peakmem_predict_a_million(self):
        self.model.predict(self.points)

    def time_verify(self):
        self.model.verify()

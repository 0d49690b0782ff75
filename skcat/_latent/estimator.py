"""What the estimators with latent variables add to the others: each row's class."""

from typing import Any

from skcat._estimators.base import ConstraintFitter
from skcat._latent.posterior import class_probabilities
from skcat._typing import Array


class ClassPredictor(ConstraintFitter):
    _accepts_gaps = True

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class, given what a row shows.

        Gaps and unknown labels say nothing. A row that no class can give goes to the classes
        that it contradicts least.

        Parameters
        ----------
        X : data frame, array or Table
            Records with the variables of the fit. A Table has a row for each occupied cell.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            With several latent variables, such as the waves of a Markov model, the shape is
            (n_waves, n_rows, n_classes): the waves come first, not the rows, so scikit-learn's
            ``cross_val_predict`` rejects it. A variable with fewer classes than the others has
            zeros there.

        Examples
        --------
        >>> from skcat import LatentClassModel
        >>> from skcat.datasets import load_values
        >>> model = LatentClassModel(random_state=0).fit(load_values())
        >>> model.predict_proba([[2, 2, 2, 2], [2, None, None, None]]).round(2)
        array([[0.04, 0.96],
               [0.65, 0.35]])
        """
        probabilities = self._class_probabilities(X)
        return probabilities[0] if len(probabilities) == 1 else probabilities

    def predict(self, X: Any) -> Array:
        """Each row's likeliest class.

        Parameters
        ----------
        X : data frame, array or Table
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            With several latent variables there is a column for each, which has its own likeliest
            class.

        Examples
        --------
        >>> from skcat import LatentClassModel
        >>> from skcat.datasets import load_values
        >>> model = LatentClassModel(random_state=0).fit(load_values())
        >>> model.predict([[2, 2, 2, 2], [1, 1, 1, 1]]).tolist()
        [1, 0]
        """
        classes = self._class_probabilities(X).argmax(axis=2)
        return classes[0] if len(classes) == 1 else classes.T

    def _class_probabilities(self, X: Any) -> Array:
        rows = self._encode(X)
        return class_probabilities(self.results_._fit, rows.codes)

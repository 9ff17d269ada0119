"""Classify scikit-learn's digits by multinomial logistic regression with low-rank weights."""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_digits

import gaugeopt

images, labels = load_digits(return_X_y=True)
features, train = images / 16, np.arange(len(labels)) % 4 > 0

W, intercepts = cp.Variable((64, 10)), cp.Variable((1, 10))
scores = features[train] @ W + intercepts
own_scores = scores[np.arange(train.sum()), labels[train]]
loss = cp.mean(cp.log_sum_exp(scores, axis=1) - own_scores)
result = gaugeopt.solve(cp.Problem(cp.Minimize(loss + 0.02 * cp.normNuc(W))))

predicted = np.argmax(features[~train] @ W.value + intercepts.value, axis=1)
accuracy = np.mean(predicted == labels[~train])
print(f"{result}\nrank {result.low_rank(W).rank}, held-out accuracy {accuracy:.3f}")

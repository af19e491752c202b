"""The distributions of waits and of response times.

All start from what a customer finds on arrival (`arrivals`). At an FCFS station that gives the wait
at once (`waits`). A response time is found by way of its Laplace transform:

| File | Step |
|---|---|
| `stays` | The transform of one visit, for each number found |
| `routes` | Which stations a job visits, and how often |
| `coupling` | The joint law of the numbers found on first visits, in a closed or limited network |
| `correlation` | An approximate correction for the dependence that `coupling` leaves out |
| `inversion` | From the transform to probabilities and percentiles |
| `response` | These steps together |
| `exactness` | Whether theory makes the result exact |

`targets` serves `solve`, and `distributions` has the public functions. `impatience` replaces the
first steps if customers abandon.
"""

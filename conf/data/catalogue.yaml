defaults:
  - file
  - _self_

path: ???  # the catalogue, with a row for each candidate
request: null  # the column or columns that tell one request's candidates from another's

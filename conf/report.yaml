defaults:
  - output: default
  - _self_

results: null  # a sweep's folder
store: ${oc.env:TORCH_MNLB_STORE,null}  # or a live recommender's database
name: null  # which recommender, if the database has several
agents: null  # the agents to show, in this order; by default all
baseline: null  # an agent to give paired differences in regret from
labels: null  # their names in the legend: {thompson:Ours}
band: sd  # around each curve: sd or se, two of them, or none
scale: auto  # of regret: linear, log or auto
format: png  # png, pdf or svg, or a list of them

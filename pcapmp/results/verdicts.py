"""What each verdict means for the person who reads it."""

MEANINGS = {
    "linear": "One curve explains every departure, so the guarantee is close to what the path really gives.",
    "nonlinear": "The service varied, as it does in a queue that other traffic shares. One curve cannot describe that: "
    "plan with 'pcapmp admit'.",
    "unsaturated": "This row's packets were too light to show a limit, so it is guaranteed only the rate that it "
    "carried. The path may do far more: 'pcapmp probe' finds out.",
    "insufficient": "Too few packets to say anything. Capture for longer, or use coarser aggregates.",
}

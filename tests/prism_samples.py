"""Two small PRISM models and a property file, whose answers have closed forms."""

from dense import answers, checked

# Up for 1/2 on average, then down for 1/6.
SERVER = """\
stochastic
const double fail; const rate fix = 3; const N = 1;
formula working = up = N;
module server
  up : [0..N] init N;
  [] working -> fail : (up'=0);
  [mend] !working -> fix : (up'=up+1);
endmodule
module crew
  [mend] true -> 2 : true;
endmodule
label "up" = working;
rewards "cost" !working : 8; [mend] true : 10; [] up=1 : 1 / up; endrewards
rewards working : 1; endrewards
"""
# From 1: to 0 or 2 by one command, or to 3 by another. 0 is a deadlock; 2 goes back; 3 stays.
WALK = """\
probabilistic
module walk
  x : [0..3] init 1;
  [] x=1 -> 0.5 : (x'=0) + 0.5 : (x'=2);
  [jump] x=1 -> (x'=3);
  [] x=2 -> (x'=1);
  [] x=3 -> true;
endmodule
rewards "jumps" [jump] true : 1; endrewards
rewards "stuck" x=0 : 3; endrewards
"""
# For the server.
PROPERTIES = """\
const double T; const int unused;
const double fee = 2; // a comment; with a semicolon
label "down" = !"up";
"soon": P=? [ F<=T "down" ];
"share": S=? [ "down" ]
"fee": fee * "share"
"twice":
   fee *
   "fee";
S>=0.25 [ "up" ]
"late": 1 - "soon";
"""


def answer(text, query, **params):
    (found,) = answers(checked(text, params, [query], prism=True)).values()
    return found

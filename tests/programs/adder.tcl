# Testing::Adder on Combat.
#
# `adder.tcl serve FILE` appends a transient IOR to FILE and serves it.
# `adder.tcl add ADDRESS` adds 1 for each line of its input, and prints each total.

package require combat

lassign [corba::init {*}$argv] mode argument
set id IDL:Testing/Adder:1.0
combat::ir add [list [list interface [list $id Adder 1.0] {} {
    {operation {IDL:Testing/Adder/add:1.0 add 1.0} {long long} {{in amount {long long}}} {}}
    {operation {IDL:Testing/Adder/total:1.0 total 1.0} {long long} {} {}}
    {operation {IDL:Testing/Adder/bump:1.0 bump 1.0} void {} {} oneway}
}]]

itcl::class Adder {
    inherit PortableServer::ServantBase

    private variable value 0

    public method _Interface {} { return $::id }
    public method add {amount} { incr value $amount }
    public method total {} { return $value }
    public method bump {} { incr value; return }
}

if {$mode eq "serve"} {
    set poa [corba::resolve_initial_references RootPOA]
    set file [open $argument a]
    puts $file [corba::object_to_string [$poa id_to_reference [$poa activate_object [Adder #auto]]]]
    close $file
    [$poa the_POAManager] activate
    vwait forever
} else {
    set adder [corba::string_to_object $argument]
    $adder _is_a $id
    while {[gets stdin line] >= 0} {
        puts [corba::dii $adder {{long long} add {{in {long long}}}} 1]
        flush stdout
    }
}

# Combat's side: with no argument, serves part of Specimen::Source and prints its IOR; with an IOR, calls that part.

package require combat

set argv [corba::init {*}$argv]
set padded {struct IDL:mead.test/Specimen/Padded:1.0 {flag octet weight double label string count short total {long long}}}

proc operation {name result parameters} {
    list operation [list IDL:mead.test/Specimen/Source/$name:1.0 $name 1.0] $result $parameters {}
}

combat::ir add {{struct {IDL:mead.test/Specimen/Padded:1.0 Padded 1.0}
    {{flag octet} {weight double} {label string} {count short} {total {long long}}} {}}}
combat::ir add [list [list interface {IDL:mead.test/Specimen/Source:1.0 Source 1.0} {} [list \
    [operation record [lindex $padded 1] {{in seed long}}] \
    [operation reference Object {{in seed long}}] \
    [operation wide wstring {{in seed long} {in text wstring} {out initial wchar} {out after double}}] \
    [operation boxed any {{in seed long} {out choices any} {out plant any} {out empty any} {out code TypeCode}}]]]]

itcl::class Servant {
    inherit PortableServer::ServantBase

    public method _Interface {} { return IDL:mead.test/Specimen/Source:1.0 }
    public method record {seed} { list flag \x01 weight 2.5 label label count 3 total $seed }
    public method reference {seed} { corba::string_to_object corbaloc::1.2@127.0.0.1:1/$seed }

    public method wide {seed text initial_name after_name} {
        upvar $initial_name initial $after_name after
        lassign [list [string index $text 0] 1] initial after
        return $text$seed
    }

    public method boxed {seed choices_name plant_name empty_name code_name} {
        upvar $choices_name choices $plant_name plant $empty_name empty $code_name code
        set choices {{union IDL:Either:1.0 short {1 char (default) double}} {2 0.5}}
        set plant [list {sequence {enum {red green}}} {green red}]
        set empty {null {}}
        set code {array short 3}
        list $::padded [record $seed]
    }
}

if {[llength $argv]} {
    set source [corba::string_to_object [lindex $argv 0]]
    foreach seed {1 1 2} {
        $source record $seed
        $source reference $seed
        $source wide $seed \u03a9\u20ac initial after
        $source boxed $seed choices plant empty code
    }
} else {
    set poa [corba::resolve_initial_references RootPOA]
    puts [corba::object_to_string [$poa id_to_reference [$poa activate_object [Servant #auto]]]]
    flush stdout
    [$poa the_POAManager] activate
    vwait forever
}

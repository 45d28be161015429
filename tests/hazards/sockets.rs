//! A captured socket is a TCP socket to the program, whatever that does to it or to its own process.

use crate::run::{Hazard, on_both_sides};

on_both_sides! {
    every_spelling_carries_the_bytes_in_order: Hazard::named("spellings");
    duplicates_share_the_socket_and_leave_nothing_stale: Hazard::named("duplicates");
    a_duplicate_from_before_the_capture_is_captured_too: Hazard::named("duplicate_before_capture");
    stdio_streams_keep_the_order: Hazard::named("stdio");
    standard_input_and_output_keep_the_order: Hazard::named("stdio").with("standard");
    closing_everything_spares_meads_descriptors: Hazard::named("close_everything");
    an_epoll_registration_survives_the_capture: Hazard::named("epoll_first");
    ipv4_addresses_and_options_are_those_of_tcp: Hazard::named("addresses");
    ipv6_addresses_and_options_are_those_of_tcp: Hazard { address: "::1", ..Hazard::named("addresses") };
    a_mapped_address_is_the_ipv4_endpoint: Hazard { address: "::ffff:127.0.0.1", ..Hazard::named("addresses") };
    fork_neither_deadlocks_nor_leaks: Hazard::named("fork_with_locks");
    vfork_and_system_leave_the_parent_alone: Hazard::named("vfork_and_system");
    an_allocator_may_call_hooks_at_any_moment: Hazard::named("allocator");
    calls_work_before_the_constructor_and_after_destructors: Hazard::named("early_and_late");
    a_cancelled_thread_unwinds: Hazard::named("cancel");
    errno_is_as_on_tcp: Hazard::named("errno");
    peeks_and_time_outs_are_as_on_tcp: Hazard::named("receive_flags");
    a_signal_interrupts_or_restarts_a_read: Hazard::named("interruption");
    a_handler_may_jump_out_of_recv: Hazard::named("jump_out_of_recv");
    signals_reach_the_programs_handlers_once: Hazard::named("signal_handlers");
    a_write_after_shutdown_raises_sigpipe: Hazard::named("shutdown");
    shutdown_ends_a_blocked_read: Hazard::named("shutdown").with("reading");
    a_read_on_a_closed_socket_takes_nothing_from_the_numbers_next_owner: Hazard::named("close_under_reader");
    another_library_may_stand_in_front: Hazard { around: [Some("respell.so"), None], ..Hazard::named("spellings") };
    another_library_may_stand_behind: Hazard { around: [None, Some("respell.so")], ..Hazard::named("spellings") };
}

//! What one replica accepts, any other knows of and delivers.

use rustix::process::Signal;

use super::*;

#[test]
#[ignore = "needs postgresql"]
fn replicas_that_start_at_once_on_an_empty_database_share_the_replay_guard() {
    let site = fleet(NEW_AND_OLD);
    let all = replicas::<6>(&site);
    for _ in 0..20 {
        let request = signed("new");
        let statuses = at_once(all.len(), |index| all[index].status(&request));
        assert!(
            statuses.contains(&200) && statuses.iter().all(|it| [200, 503].contains(it)),
            "{statuses:?}"
        );
        assert_eq!(all[0].status(&request), 200);
    }
    assert_eq!(site.app.count(), 20);
}

#[test]
#[ignore = "needs postgresql"]
fn what_a_replica_held_is_delivered_once_after_it_has_been_scaled_away() {
    let site = fleet(&format!("{HOLDING}\n{NEW_AND_OLD}"));
    let [gone, second, _third] = replicas(&site);
    site.app.set_up(false);
    let requests = [(); 60].map(|()| signed("new"));
    at_once(6, |part| {
        requests
            .iter()
            .skip(part)
            .step_by(6)
            .for_each(|it| assert_eq!(gone.status(it), 202))
    });
    gone.stop();
    assert_eq!(second.status(&requests[0]), 200);
    site.app.set_up(true);
    second.wait_for_metric("held_released_total", 60);
    let (mut got, mut sent) = (site.app.ids(), requests.each_ref().map(id_of));
    got.sort();
    sent.sort();
    assert_eq!(got, sent);
    assert_lacks(&site.run("status").all, &["silent"]);
}

#[test]
#[ignore = "needs postgresql"]
fn released_deliveries_keep_their_order_when_the_replica_that_sends_them_is_killed() {
    let site = fleet(&format!("{HOLDING}\n{STORED}"));
    let first = site.add("old").serve();
    let requests = [(); 40].map(|()| signed("new"));
    requests
        .iter()
        .for_each(|it| assert_eq!(first.status(it), 401));
    first.wait_for_metric("held_deliveries", 40);
    site.app.pause(true);
    site.add("new").app.wait_for(1);
    let others = replicas::<2>(&site);
    throughout(std::time::Duration::from_secs(6), || {
        assert_eq!(site.app.count(), 1, "its lease is renewed")
    });
    first.kill();
    site.app.pause(false);
    others[0].wait_for_metric("held_released_total", 40);
    let with_the_app_in_the_crash = &requests[..1];
    assert_eq!(
        site.app.ids(),
        [with_the_app_in_the_crash, &requests]
            .concat()
            .iter()
            .map(id_of)
            .collect::<Vec<_>>()
    );
}

#[test]
#[ignore = "needs postgresql"]
fn a_dead_replicas_claim_does_not_keep_the_senders_retry_out() {
    let site = fleet(&format!("upstream_timeout = '10m'\n{NEW_AND_OLD}"));
    let ([dying, other], request) = (replicas(&site), signed("new"));
    site.app.pause(true);
    let mut connection = Connection::to(dying.public);
    connection.write(request.bytes()).unwrap();
    site.app.wait_for(1);
    assert_eq!(other.status(&request), 503);
    dying.kill();
    site.app.pause(false);
    wait_until("the retry to pass", || other.status(&request) == 200);
    assert_eq!(site.app.count(), 2);
}

#[test]
#[ignore = "needs postgresql"]
fn a_replica_that_cannot_reach_the_app_leaves_it_to_one_that_can() {
    let site = fleet(&format!("{HOLDING}\n{NEW_AND_OLD}"));
    site.write(
        "cut-off.toml",
        site.read("hookvet.toml")
            .replace(&site.app.url, "unix:absent"),
    );
    let cut_off = site.serve_with(&["--config", "cut-off.toml"]);
    (0..5).for_each(|_| assert_eq!(cut_off.status(&signed("new")), 202));
    site.serve().wait_for_metric("held_released_total", 5);
}

#[test]
#[ignore = "needs postgresql"]
fn a_replica_that_freezes_in_a_transaction_holds_the_others_up_only_for_seconds() {
    let database = Postgres::shared().database();
    let site = fleet_at(&database.url(), &format!("{HOLDING}\n{NEW_AND_OLD}"));
    site.app.set_up(false);
    let frozen = site.serve();
    let has_lock = "SELECT count(*) FROM pg_locks JOIN pg_database ON oid = database WHERE \
                    locktype = 'advisory' AND granted AND datname = current_database()";
    under_load(
        4,
        |_| || _ = try_send(frozen.public, &signed("new")),
        |load| {
            wait_until("it to be caught with a lock", || {
                load.flows(4);
                frozen.signal(Signal::STOP);
                let is_caught = database.sql(has_lock) != "0";
                if is_caught {
                    let other = site.serve();
                    other.settles("new", 202);
                }
                frozen.signal(Signal::CONT);
                is_caught
            });
        },
    );
    frozen.settles("new", 202);
}

#[test]
#[ignore = "needs postgresql"]
fn the_journal_and_a_resend_are_the_whole_fleets() {
    let site = fleet(&format!("{HOLDING}\n{NEW_AND_OLD}"));
    let all = replicas::<3>(&site);
    (0..30).for_each(|turn| assert_eq!(all[turn % 3].status(&signed("new")), 200));
    crate::journal::recorded(&site, 30);
    site.run("deliveries resend r --yes --reason drill")
        .exits(0)
        .says(&["30 of 30"]);
    assert_eq!(site.app.count(), 60);
    site.run("secret log r").says(&["resend", "drill"]);
    assert_eq!(crate::journal::list(&site, "--delivery-id a'%00").len(), 0);
}

#[test]
#[ignore = "needs postgresql"]
fn a_request_that_cannot_be_read_is_named_and_does_not_hold_up_the_others() {
    let database = Postgres::shared().database();
    let site = fleet_at(&database.url(), &format!("{HOLDING}\n{NEW_AND_OLD}"));
    let proxy = site.serve();
    site.app.set_up(false);
    (0..4).for_each(|_| assert_eq!(proxy.status(&signed("new")), 202));
    database.sql(
        "UPDATE requests SET key_id = key_id + 2 WHERE id = 1; UPDATE deliveries SET \
         next_attempt_at = id",
    );
    site.app.set_up(true);
    proxy.wait_for_metric("held_released_total", 3);
    site.run("held list")
        .says(&["its request could not be read"]);
    database.sql("UPDATE requests SET key_id = key_id - 2");
    site.run("held release 1").exits(0);
    proxy.wait_for_metric("held_released_total", 4);
}

#[test]
#[ignore = "needs postgresql"]
fn every_replica_reminds_of_all_that_the_app_turned_down_until_any_has_brought_it() {
    let site = fleet(&format!("{HOLDING}\n{NEW_AND_OLD}"));
    let all = replicas::<3>(&site);
    let events = [(); 6].map(|()| event());
    site.app.answer(400);
    events
        .iter()
        .zip(all.iter().cycle())
        .for_each(|(event, replica)| _ = replica.send(&event.signed(&["new"])));
    site.app.answer(200);
    all.iter()
        .for_each(|replica| _ = replica.send(&signed("new")));
    let all_say = |words: &str| {
        wait_for(words, || {
            Some(site.run("status").all).filter(|it| it.matches(words).count() == 3)
        })
    };
    all_say("did not take 6 deliveries");
    assert_eq!(all[1].status(&events[0].aged(-1).signed(&["new"])), 200);
    let advice = all_say("did not take 5 deliveries");
    let command = advice
        .split("`hookvet ")
        .nth(1)
        .unwrap()
        .split('`')
        .next()
        .unwrap();
    site.run(&format!("{command} --yes")).exits(0);
    wait_until("the reminder to go", || {
        !site.run("status").all.contains("did not take")
    });
}

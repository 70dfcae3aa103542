//! Activities, derived from packages, links and transfers. Each has the id of its subject.

use serde_json::{Value, json};

use super::lists::{is_among, page};
use crate::sandbox::call::Call;
use crate::sandbox::model::Package;
use crate::sandbox::reply::{Outcome, missing, ok};
use crate::sandbox::world::World;

/// The package, and the activity's id, type and state.
type Activity<'a> = (&'a Package, &'a str, &'static str, &'static str);

fn all<'a>(world: &'a World, team: &'a str) -> impl Iterator<Item = Activity<'a>> {
    let packages = world.packages.iter().rev();
    packages.filter(move |it| it.team == team).flat_map(|package| {
        let state = if package.finalized { "complete" } else { "pending" };
        let upload = (package, package.id.as_str(), "package_upload_to_masv", state);
        let links = package.links.iter();
        let links = links.map(move |id| (package, id.as_str(), "link_generation", "pending"));
        let transfers = package.transfers.iter().flat_map(|id| world.transfers.get(id));
        let transfers = transfers
            .filter(|it| it.direction == "masv_to_cloud")
            .map(move |it| (package, it.id.as_str(), "package_transfer_masv_to_cloud", it.state));
        transfers.chain(links).chain([upload])
    })
}

fn view((package, id, kind, state): Activity) -> Value {
    json!({
        "id": id, "type": kind, "state": state, "package_id": package.id,
        "portal_id": package.portal, "created_at": package.created_at,
    })
}

pub fn list(world: &World, call: &Call, team: &str) -> Outcome {
    let [packages, portals, kinds, states] =
        ["package_id", "portals", "activity_types", "activity_states"].map(|key| call.query(key));
    let wanted = all(world, team).filter(|(package, _, kind, state)| {
        is_among(&packages, &package.id)
            && is_among(&portals, package.portal.as_deref().unwrap_or_default())
            && is_among(&kinds, kind)
            && is_among(&states, state)
    });
    let (total, records) = page(call, wanted.collect(), 100)?;
    let records: Value = records.into_iter().map(view).collect();
    ok(json!({"metadata": {"total": total}, "records": records}))
}

pub fn events(world: &World, team: &str, id: &str) -> Outcome {
    let found = all(world, team).find(|activity| activity.1 == id);
    let (package, _, _, state) = found.ok_or_else(|| missing(id))?;
    ok(json!([{"activity_id": id, "state": state, "created_at": package.created_at}]))
}

use iaccf::client::Profile;
use iaccf::protocol::Reply;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args_os().nth(1).ok_or("give the path of a client profile")?;
    let profile = Profile::load(path.as_ref())?;
    let client = profile.connect()?;

    let put = client.call("kv.put", r#"{"key": "colour", "value": "green"}"#).await?;
    if let Reply::Error(reason) = put.reply() {
        return Err(reason.clone().into());
    }
    let get = client.call("kv.get", r#"{"key": "colour"}"#).await?;

    // The client has verified it already. Anyone else needs only the genesis.
    let receipt = get.receipt();
    receipt.verify(&iaccf::files::read_genesis(&profile.genesis)?)?;

    match get.reply() {
        Reply::Result(text) => {
            let result: serde_json::Value = serde_json::from_str(text)?;
            println!("{}", result["value"].as_str().ok_or("the key is absent")?);
            Ok(())
        }
        Reply::Error(reason) => Err(reason.clone().into()),
    }
}
